"""YAML that Compose, Ansible and Prometheus all read as it was meant."""

from dcn.errors import MissingExtraError

try:
    import yaml
except ImportError as error:
    raise MissingExtraError("Provisioning", "tools") from error


class Quoted(str):
    """PyYAML leaves a name such as 1e3 bare, and another reader would see a number."""


class _Dumper(yaml.SafeDumper):
    def represent_data(self, data: object) -> yaml.Node:
        if isinstance(data, Quoted):
            return self.represent_scalar("tag:yaml.org,2002:str", str(data), style='"')
        return super().represent_data(data)


def to_yaml(header: str, document: object) -> bytes:
    text = yaml.dump(document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=120)
    return (header + text).encode()
