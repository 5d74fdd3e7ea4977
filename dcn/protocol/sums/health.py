"""What is wrong in a subtree: counts, and a few names. It holds no power."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from pydantic import Field

from dcn.protocol.bounds import Count, Name, link_tag

MOST_NAMES = 8
"""In each list: enough to start repairs with, and the counts tell of the rest."""
_MOST_LINKS = 48
"""A dead node takes one for each neighbour, so this names about a dozen."""
_OTHER_VERSIONS = "other"

FewNames = Annotated[tuple[Name, ...], Field(max_length=MOST_NAMES)]


class About(NamedTuple):
    """What only a node's process knows of it."""

    version: str
    certificate_ending: bool = False
    simulated_devices: int = 0


@dataclass(frozen=True, slots=True)
class Health:
    versions: Annotated[tuple[tuple[Name, Count], ...], Field(max_length=MOST_NAMES)] = ()
    """How many nodes run each. Nodes of release 0.1 pass none of this on."""
    devices: Count = 0
    simulated: Count = 0
    lost: Count = 0
    not_following: Count = 0
    certificates_ending: Count = 0
    with_lost: FewNames = ()
    with_not_following: FewNames = ()
    with_certificate_ending: FewNames = ()
    unheard: Annotated[tuple[tuple[Count, Name], ...], Field(max_length=_MOST_LINKS)] = ()
    """Each link that is down, and the node at its far end. Told from both ends, it is only cut."""

    @property
    def nodes(self) -> int:
        return sum(count for _, count in self.versions)

    @property
    def missing(self) -> set[str]:
        return {name for _, name in self.unheard}


NO_HEALTH = Health()


def own_health(
    node: str, about: About, condition: tuple[int, int, int], unheard: Iterable[str]
) -> Health:
    devices, lost, not_following = condition
    links = sorted((link_tag(node, peer), peer) for peer in unheard)
    return Health(
        ((about.version, 1),),
        devices,
        about.simulated_devices,
        lost,
        not_following,
        int(about.certificate_ending),
        (node,) if lost else (),
        (node,) if not_following else (),
        (node,) if about.certificate_ending else (),
        tuple(links[:_MOST_LINKS]),
    )


def add_health(parts: Sequence[Health]) -> Health:
    if len(parts) == 1:
        return parts[0]
    return Health(
        _add_versions(parts),
        sum(part.devices for part in parts),
        sum(part.simulated for part in parts),
        sum(part.lost for part in parts),
        sum(part.not_following for part in parts),
        sum(part.certificates_ending for part in parts),
        _first_names(part.with_lost for part in parts),
        _first_names(part.with_not_following for part in parts),
        _first_names(part.with_certificate_ending for part in parts),
        _told_from_one_end(parts),
    )


def _first_names(lists: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    return tuple(sorted({name for names in lists for name in names})[:MOST_NAMES])


def _add_versions(parts: Sequence[Health]) -> tuple[tuple[str, int], ...]:
    counts: Counter[str] = Counter()
    for part in parts:
        for version, count in part.versions:
            counts[version] += count
    for version in sorted(counts.keys() - {_OTHER_VERSIONS})[MOST_NAMES - 1 :]:
        counts[_OTHER_VERSIONS] += counts.pop(version)
    return tuple(sorted(counts.items()))


def _told_from_one_end(parts: Sequence[Health]) -> tuple[tuple[int, str], ...]:
    # Sorted by link, so that a list which is cut short keeps or drops both of its ends.
    ends = sorted({end for part in parts for end in part.unheard})
    times = Counter(link for link, _ in ends)
    return tuple([end for end in ends if times[end[0]] == 1][:_MOST_LINKS])
