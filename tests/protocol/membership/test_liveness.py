"""How old a message may be when it is read."""

from dcn.protocol.membership.liveness import Liveness
from dcn.protocol.settings import ProtocolSettings


def test_a_stall_ages_only_what_comes_by_links_from_before_it():
    """A command that seemed an hour old would end an hour early, wherever it was passed on."""
    liveness = Liveness(ProtocolSettings(), 0.0)
    liveness.link_up("old", 0.0)
    assert liveness.hear("old", 3600.0) < 1
    liveness.link_up("queued", 3600.0)
    liveness.link_up("new", 3600.05)
    assert liveness.hear("queued", 3600.1) < 1
    assert liveness.hear("new", 3600.1) == 3600.1
