"""How the summaries word the errors on new snapshots."""

from typing import Protocol

from .console import percent


class HasValidation(Protocol):
    @property
    def validated_error(self) -> float | None: ...

    @property
    def validated_rmse(self) -> float | None: ...


def list_validated(result: HasValidation) -> list[str]:
    """Word the validated errors as one figure, or as none if the result has none."""
    if result.validated_error is None:
        return []
    figure = f"validated error {percent(result.validated_error)} of the anomaly"
    if result.validated_rmse is not None:
        figure += f" (rmse {result.validated_rmse:.4g})"
    return [figure]


def explain_absence(reason: str | None) -> list[str]:
    """Say why there is no validated error."""
    if reason is None:
        return []
    return [f"There is no validated error: {reason}."]
