"""Running one plan under all the invariants."""

import traceback

from benchmarks.campaign.conduct import Kernel, Polling, Steering
from benchmarks.campaign.correctness import Accuracy, ErrorBound, Evidence
from benchmarks.campaign.recovery import Recovery
from benchmarks.campaign.watch import Verdict
from qsyncd.sim import Simulation

INVARIANTS = (
    "crash",
    "backward step",
    "slew limit",
    "polling",
    "kernel",
    "error bound",
    "accuracy",
    "false time",
    "true jump",
    "recovery",
)


class CheckedRun:
    def __init__(self, plan):
        self.verdict = Verdict(plan.scenario.seed)
        self.simulation = Simulation(plan.scenario, on_row=self._sampled)
        self.simulation.host.observers.append(self._acted)
        self._engine = self.simulation.host.engine
        shared = (plan, self.simulation, self.verdict)
        self._watches = [
            watch(*shared) for watch in (Steering, Polling, Kernel, ErrorBound, Accuracy, Evidence)
        ]
        self._recovery = Recovery(*shared)

    def run(self, *, may_skip=True):
        try:
            self.simulation.run()
            self._recovery.check(may_skip=may_skip)
        except Exception:
            self._recovery.fail("crash", traceback.format_exc())
        if self._recovery.skipped and self.verdict.failures.keys() == {"recovery"}:
            # The command came early, when the sources may not have recovered yet.
            self.verdict = CheckedRun(self._recovery.plan).run(may_skip=False)
            self.verdict.counts["runs repeated with the whole stated time before the command"] += 1
        return self.verdict

    def _acted(self, action):
        for watch in self._watching():
            watch.acted(action)

    def _sampled(self, row):
        for watch in self._watching():
            watch.sampled(row)

    def _watching(self):
        if self._engine is not self.simulation.host.engine:
            self._engine = self.simulation.host.engine
            for watch in self._watches:
                watch.started()
        return self._watches
