"""The simulated error with each delay mechanism, on one link: `python -m benchmarks.peer_delay`."""

from statistics import fmean

from qsyncd.sim import Scenario, simulate

SEEDS = range(1, 6)
NETWORKS = {
    "20 ns of Gaussian noise": {"law": "gaussian", "delay_seconds": 500e-9, "jitter_seconds": 20e-9},
    "2 µs of exponential delay": {"law": "exponential", "delay_seconds": 20e-6, "jitter_seconds": 2e-6},
}
MASTERS = {
    "end-to-end": {},
    "peer delay to the master": {"delay_mechanism": "p2p"},
    "peer delay to a bridge": {"delay_mechanism": "p2p", "neighbour_drift_ppm": 80},
}


def main():
    for noise, network in NETWORKS.items():
        for name, keys in MASTERS.items():
            tables = {"network": network, "server": [{"kind": "ptp", "sync_interval": -3} | keys]}
            runs = (Scenario(seed=seed, duration_seconds=200, settle_seconds=60, **tables) for seed in SEEDS)
            error_s = fmean(simulate(run).rms_error_seconds for run in runs)
            print(f"{noise:28}{name:28}{error_s * 1e9:6.1f} ns RMS")


if __name__ == "__main__":
    main()
