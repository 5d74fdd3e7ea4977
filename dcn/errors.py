"""The errors that reach a user as one line, without a traceback."""


class DcnError(Exception):
    """Something failed for a reason the message names."""

    exit_code = 1


class InputError(DcnError):
    """A file, option or value is wrong. The message names the file, line and cause."""

    exit_code = 2


class MissingExtraError(DcnError):
    """A feature needs an optional part of the install."""

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(
            f"{feature} needs the '{extra}' extra: in the checkout, run pip install '.[{extra}]'"
        )
