"""The results of the paper, computed on the laws that the daemon runs. These names need no numpy."""

from qsyncd.analysis.cycle import Cycle, find_cycle
from qsyncd.analysis.loop import Loop, Ramp, State
from qsyncd.analysis.prediction import Prediction, predict
from qsyncd.analysis.table import rms_table

__all__ = ["Cycle", "Loop", "Prediction", "Ramp", "State", "find_cycle", "predict", "rms_table"]
