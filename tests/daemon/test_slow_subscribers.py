"""`subscribe(latest=True)`: a subscriber that is slow acts on the present."""

from contextlib import closing

import pytest
import zmq
from daemon.harness import CONTRACT, Daemon, until

from quasigrad import QuasigradError


def test_a_slow_subscriber_skips_a_short_backlog_and_one_that_overflows_its_queue(tmp_path):
    with Daemon(tmp_path, "--heartbeat", 1000) as daemon:
        feeder, witness = daemon.client(), daemon.socket(zmq.SUB, "publish", rcvhwm=0)
        witness.subscribe("iterate")
        with (
            closing(daemon.client().subscribe(latest=True)) as newest,
            closing(daemon.client().subscribe()) as each,
        ):
            assert next(newest)["records"] == next(each)["records"] == 0
            for count, upper in ((20, 40), (2500, 30)):
                for _ in range(count):
                    feeder.send({"usage": 90})
                revision = feeder.update(variables={"contract": {"upper": upper}})
                while b'"revision":%d' % revision not in witness.recv_multipart()[1]:
                    pass
                feeder.status()  # A round trip, for the other sockets to get what the witness has.
                result = next(newest)
                assert result["revision"] == revision and result["x"]["contract"] <= upper
                assert next(each)["revision"] == 0
        with pytest.raises(QuasigradError, match="events"):
            next(feeder.subscribe("event", latest=True))


def test_a_slow_subscriber_to_a_fleet_gets_the_newest_of_each_key_in_turn(tmp_path):
    problem = tmp_path / "fleet.toml"
    problem.write_text(CONTRACT.read_text() + '[stream]\nby = "device"\n')
    with Daemon(tmp_path, "--heartbeat", 1000, problem=problem) as daemon:
        feeder = daemon.client()
        feeder.send({"usage": 1, "device": "busy"})
        with closing(daemon.client().subscribe(latest=True)) as newest:
            assert next(newest)["key"] == "busy"
            for device in ["busy"] * 10 + ["quiet"] + ["busy"] * 10:
                feeder.send({"usage": 1, "device": device})
            until(lambda: feeder.status()["records"] == 22)
            feeder.status()
            assert [(result["key"], result["records"]) for result in (next(newest), next(newest))] == [
                ("busy", 21),
                ("quiet", 1),
            ]
