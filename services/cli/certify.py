"""`--certify`: the gap between a replay's last iterate and the frozen optimum."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.cli.signals import Interruption

if TYPE_CHECKING:
    from quasigrad.stream.optimizer import Optimizer

CertifyOption = Annotated[
    bool, typer.Option("--certify", help="Solve the frozen problem at the end, and give the iterate's gap.")
]


def certified(result: dict[str, Any], optimizer: "Optimizer", interruption: Interruption) -> dict[str, Any]:
    """The result with a certificate, or with the reason why it has none: the replay is worth keeping."""
    try:
        with interruption.deferred():
            from quasigrad.stream.freeze import certify

            facts = certify(optimizer.problem, optimizer.history(), result["x"], stop=interruption.requested)
    except QuasigradError as error:
        return result | {"warnings": [*result["warnings"], f"there is no certificate: {error}"]}
    return result | {"certificate": facts}
