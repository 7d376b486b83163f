"""Problems over readings, and the records that the stage makes for them."""

import numpy as np
import pandas as pd

from quasigrad import Problem
from quasigrad.stream.readings.decode import Decoder
from quasigrad.stream.readings.stage import new_stage


def problem_with(data, reads=(), **stream):
    """A problem that reads every entry of `data`, and the further formulas in `reads`."""
    terms = " + ".join([*data, *reads])
    content = {"minimize": f"mean((x - ({terms}))**2)", "variables": {"x": {}}, "data": data}
    return Problem(content | {"stream": stream})


def records_of(problem, frame, cuts=()):
    """The records as a table, and the stage, after taking the frame in pieces."""
    decoder, stage, blocks = Decoder(problem), new_stage(problem), [np.empty((0, len(problem.columns)))]
    frame = pd.DataFrame(frame)
    for start, stop in zip([0, *cuts], [*cuts, len(frame)], strict=True):
        blocks += stage.records(decoder.frame(frame.iloc[start:stop]))
    return pd.DataFrame(np.vstack(blocks), columns=problem.columns), stage


def unix(times):
    return ((times - pd.Timestamp(0, tz="UTC")) / pd.Timedelta("1s")).to_numpy()
