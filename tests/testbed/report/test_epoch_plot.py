from dcn.protocol.messages import UNKNOWN
from dcn.protocol.status import Epoch
from dcn.testbed.report import figures
from dcn.testbed.results.result import RunResult


def test_an_unbounded_epoch_does_not_flatten_the_plot():
    epochs = [(1.0, Epoch(1, UNKNOWN, -UNKNOWN, False)), (2.0, Epoch(2, 0.75, 0.25, False))]
    bounds, spread = figures.epochs(RunResult("uniform", False, 0, 3, epochs=epochs), 0.01)
    assert [list(line["y"]) for line in bounds["data"]] == [[10, 0.75], [-10, 0.25]]
    assert list(spread["data"][0]["y"]) == [10, 0.5]
