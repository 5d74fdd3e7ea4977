"""The order in which a mapped device's registers are set. Any step may be the last to land."""

from collections.abc import Callable, Iterable, Mapping

from dcn.devices.maps.mirror import Step
from dcn.devices.maps.tables import ActiveTarget, Constant, Direction, Release

SETPOINT, DIRECTION, ENABLE, RELEASE = "setpoint", "direction", "enable", "release"


def constants(tables: Iterable[Constant], what: str) -> list[Step]:
    return [Step(each, each.address, each.value, what) for each in tables]


def put_back(tables: Iterable[Release], owners: Callable[[int], float | None]) -> list[Step]:
    steps = []
    for each in tables:
        found = owners(each.address) if each.restore else None
        steps.append(Step(each, each.address, each.value if found is None else found, RELEASE))
    return steps


def turn(
    target: ActiveTarget, direction: Direction, value: float, sent: Mapping[int, float]
) -> list[Step]:
    """A direction and a magnitude, in an order that passes through no more than either end."""
    code = direction.discharge if value > 0 else direction.charge if value < 0 else direction.stop
    point = Step(direction, direction.address, code, DIRECTION)

    def size(address: int, magnitude: float) -> Step:
        return Step(target, address, magnitude, SETPOINT)

    if value == 0:
        stops = direction.stop not in (direction.charge, direction.discharge)
        if stops and (target.flash or target.restore):
            return [point]
        return [*(size(at, 0) for at in target.addresses), point]
    if target.charge_address is not None:
        return [size(target.address if value > 0 else target.charge_address, abs(value)), point]
    new, old = size(target.address, abs(value)), sent.get(target.address)
    if sent.get(direction.address) == code or (old is not None and abs(value) <= old):
        return [new, point]
    return [point, new] if old is not None else [size(target.address, 0), point, new]
