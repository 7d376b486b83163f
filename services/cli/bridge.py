"""The `bridge` commands, which join a daemon to other protocols."""

import json
import math
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.cli.remote import ControlOption, KeyOption, ServerKeyOption, connect
from quasigrad.services.cli.signals import Interruption
from quasigrad.services.daemon.limits import CONTROL_ENDPOINT
from quasigrad.stream.extras import require_extra

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Join a daemon to another protocol.")


@app.command()
def mqtt(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The broker and the topics (TOML).")],
    control: ControlOption = CONTROL_ENDPOINT,
    timeout: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="At the start, wait this long for the daemon or the broker."),
    ] = 30.0,
    key: KeyOption = None,
    server_key: ServerKeyOption = None,
) -> None:
    """Feed a daemon from MQTT topics, and publish its iterate retained. FILE looks like this:

    \b
    broker = "mqtt://localhost:1883"    # mqtts:// for TLS
    publish = "plant/optimizer"         # gives plant/optimizer/iterate and plant/optimizer/status
    max_age = 5                         # seconds that a reading may wait for the other columns
    [columns]
    usage = "plant/meter/power"
    temperature = { topic = "plant/climate", field = "air.celsius" }

    For a login, add username, and set QUASIGRAD_MQTT_PASSWORD or password_file.
    """
    interruption = Interruption()
    require_extra("mqtt", "paho", "the MQTT bridge")
    if not 0 < timeout < math.inf:
        raise QuasigradError(f"--timeout must be a number of seconds above 0, not {timeout:g}.")
    from quasigrad.services.daemon.log import log_to_standard_error
    from quasigrad.services.mqtt.bridge import Bridge

    log_to_standard_error()
    bridge = Bridge(file, lambda seconds: connect(control, seconds, key, server_key), timeout)
    with closing(bridge.broker):
        bridge.open()
        with interruption.deferred():
            ready = {"ready": True, "client_id": bridge.broker.client_id}
            print(json.dumps(ready | {"iterate": bridge.settings.iterate_topic}), flush=True)
            bridge.run(interruption.requested)
