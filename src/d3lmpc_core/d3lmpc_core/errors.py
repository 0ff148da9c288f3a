"""The exceptions that d3lmpc raises on purpose."""


class D3lmpcError(Exception):
    """The root of them all. Its text is meant for the user."""

    exit_status = 1


class InputError(D3lmpcError, ValueError):
    """A scenario, argument or file is wrong."""

    exit_status = 2


class DataError(InputError):
    """The recorded signals cannot serve for control."""


class NotLocalizableError(DataError):
    """A subsystem's effect cannot be confined to its neighbourhood."""

    def __init__(self, subsystem: str, locality: int, leak: float, cure: str = "") -> None:
        super().__init__(
            f"{subsystem} is not localizable at locality {locality}: {100 * leak:.3g}% of its "
            f"response leaks out of its neighbourhood; {cure or 'raise controller.locality'}"
        )
        self.subsystem, self.locality, self.leak, self.cure = subsystem, locality, leak, cure

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.subsystem, self.locality, self.leak, self.cure)


class RunError(D3lmpcError):
    """A run that had started cannot go on."""
