"""The profiles as a terminal, a program and the manual show them."""

from collections.abc import Sequence

from dcn.devices.profiles import Profile


def as_object(profile: Profile) -> dict[str, object]:
    return {
        "name": profile.name,
        "manufacturer": profile.manufacturer,
        "protocol": "register map" if profile.layouts else "sunspec",
        **profile.about.model_dump(),
        "kinds": profile.kinds,
        "controls": _controlled(profile),
        "flash": profile.flash,
    }


def as_lines(profiles: Sequence[Profile]) -> str:
    rows = [("Profile", "Kinds", "Devices")]
    rows += [(each.name, ", ".join(each.kinds), each.about.title) for each in profiles]
    widths = [max(len(row[column]) for row in rows) for column in (0, 1)]
    lines = [f"{name:<{widths[0]}}  {kinds:<{widths[1]}}  {title}" for name, kinds, title in rows]
    untested = sum(not each.about.tested_on_hardware for each in profiles)
    share = "None" if untested == len(profiles) else f"All but {untested}"
    return "\n".join(
        [
            *lines,
            "",
            f"{share} of these has met hardware: prove yours with `dcn commission`.",
            "`dcn profiles NAME` gives its sources, and what the device does when its node dies.",
        ]
    )


def as_markdown(profiles: Sequence[Profile]) -> str:
    lines = [
        "| Profile | Devices | Sets | Only reads | When its node dies | In flash | Met hardware |",
        "|---|---|---|---|---|---|---|",
    ]
    for each in profiles:
        about, controlled = each.about, _controlled(each)
        cells = [
            f"[`{each.name}`](#{each.name})",
            about.title,
            ", ".join(controlled),
            ", ".join(kind for kind in each.kinds if kind not in controlled),
            about.when_node_dies,
            ", ".join(each.flash),
            "yes" if about.tested_on_hardware else "no",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    for each in profiles:
        about = each.about
        facts = [] if about.unit is None else [f"Usually unit {about.unit}."]
        lines += ["", f"### {each.name}", ""]
        lines += [f"- {fact}" for fact in (*facts, *about.notes)]
        lines.append(f"- Sources: {'; '.join(about.sources)}.")
    return "\n".join(lines)


def _controlled(profile: Profile) -> list[str]:
    if profile.layouts:
        return [kind for kind, layout in profile.layouts.items() if layout.setpoint]
    return [kind for kind in profile.kinds if kind != "meter"]
