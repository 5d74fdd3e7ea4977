import os
import shutil
import zipfile

import pytest

needs_systemd = pytest.mark.skipif(
    not all(map(shutil.which, ["systemd-analyze", "systemd-sysusers", "systemctl"])),
    reason="systemd's tools are not installed",
)
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="giving files to a user needs root")


def stand_in_wheel(folder, body):
    """A wheel named dcn whose programs run `body`. Its extra is beside it: no index is asked."""
    _wheel(folder, "uvicorn", body, "")
    extra = 'Provides-Extra: service\nRequires-Dist: uvicorn; extra == "service"\n'
    return _wheel(folder, "dcn", body, extra)


def _wheel(folder, name, body, more):
    path, info = folder / f"{name}-9-py3-none-any.whl", f"{name}-9.dist-info"
    files = {
        f"{name}_stand_in.py": f"def main():\n    {body}\n",
        f"{info}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: 9\n{more}",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/entry_points.txt": f"[console_scripts]\n{name} = {name}_stand_in:main\n",
        f"{info}/RECORD": "",
    }
    with zipfile.ZipFile(path, "w") as archive:
        for member, text in files.items():
            archive.writestr(member, text)
    return path
