"""Taking a snapshot of the engine."""

from qsyncd.clock.protocol import FREQUENCY_RATE, Reading
from qsyncd.config.ntp import PolledSettings
from qsyncd.engine.association import Association
from qsyncd.engine.bound_parts import bound_parts, root_distance_s
from qsyncd.engine.core import Engine
from qsyncd.engine.intervals import distance_s
from qsyncd.estimate.estimate import Estimate
from qsyncd.measurement import SECOND_NS
from qsyncd.servo.steering import Servo
from qsyncd.snapshot import ServoSnapshot, Snapshot, SourceSnapshot, State, TimestampingSnapshot
from qsyncd.text import printable


def take_snapshot(engine: Engine, reading: Reading) -> Snapshot:
    """Describe the engine as of `reading`, changing nothing."""
    now = engine.leaps.unfolded(reading)
    selection, sync_state, bound_s = (
        engine.sources.selection,
        engine.sync_state,
        engine.error_bound_s(reading),
    )
    estimate = None if bound_s is None else engine.estimate(now.raw_ns)
    state = sync_state.evaluate(now, estimate, selection, engine.servo.quantum_s)
    # Becoming synchronized waits for a control period, so that the kernel's flag never lags this one.
    state = state if sync_state.synchronized else sync_state.state
    offset_ns = now.clock_ns - estimate.reference_ns if estimate else None
    return Snapshot(
        synchronized=state in (State.SYNCHRONIZED, State.HOLDOVER),
        state=state,
        reason=sync_state.reason(state, now, estimate, selection),
        offset_seconds=None if offset_ns is None else offset_ns / SECOND_NS,
        system_offset_seconds=(
            None if offset_ns is None else (offset_ns + reading.system_ns - reading.clock_ns) / SECOND_NS
        ),
        error_bound_seconds=bound_s,
        standard_deviation_seconds=estimate.sigma_s if estimate else None,
        drift_ppm=_drift_ppm(estimate),
        no_majority=selection.no_majority,
        holdover_seconds=sync_state.holdover_s(now.raw_ns),
        leap=int(engine.leaps.today(estimate.reference_ns)) if estimate else 0,
        tai_offset_seconds=engine.leaps.tai_offset_s(estimate) if estimate else None,
        mixed_smearing=engine.leaps.mixed_smearing,
        backend=engine.config.clock.backend,
        time_seconds=reading.clock_ns / SECOND_NS,
        uptime_seconds=(now.raw_ns - engine.started_ns) / SECOND_NS,
        servo=_servo(engine.servo, now),
        counters=engine.counters.snapshot(),
        sources=[_source(association, now) for association in engine.sources.associations.values()],
        slew_seconds=sync_state.slew_s(now, estimate) if estimate and state is State.SLEWING else None,
        unconfirmed_jump_seconds=None if selection.jump_ns is None else selection.jump_ns / SECOND_NS,
        tolerance_ppm=engine.tolerance.value * 1e6,
        error_bound_parts=bound_parts(engine, now, estimate, bound_s or 0.0) if estimate else None,
        estimate_error_bound_seconds=engine.bound_of_s(estimate.reference_ns, estimate) if estimate else None,
        drift_standard_deviation_ppm=estimate.rate_sigma * 1e6 if estimate else None,
        time_nanoseconds=reading.clock_ns,
        asleep_seconds=reading.asleep_ns / SECOND_NS,
    )


def _drift_ppm(estimate: Estimate | None) -> float | None:
    return (1 / (1 + estimate.rate) - 1) * 1e6 if estimate else None


def _servo(servo: Servo, now: Reading) -> ServoSnapshot:
    return ServoSnapshot(
        actuator=servo.tuning.actuator,
        controller=servo.tuning.controller,
        alpha=servo.tuning.alpha,
        raw=servo.tuning.raw,
        period_seconds=servo.period_s,
        quantum_seconds=servo.quantum_s,
        quantized_error=servo.law.quantized_error,
        control=float(servo.law.control),
        quantized_control=servo.law.quantized_control,
        in_invariant_set=servo.in_invariant_set,
        tick_microseconds=now.setting.tick_us,
        frequency_ppm=now.setting.frequency * FREQUENCY_RATE * 1e6,
        rate_ppm=now.setting.rate * 1e6,
    )


def _source(association: Association, now: Reading) -> SourceSnapshot:
    health, settings, poll_s = association.source.health, association.settings, association.source.interval_s
    estimate = association.estimate.at(now.raw_ns) if association.estimate else None
    return SourceSnapshot(
        name=association.name,
        kind=settings.kind,
        address=printable(health.address),
        state=association.state,
        reason=association.reason,
        weight=association.weight,
        offset_seconds=(now.clock_ns - estimate.reference_ns) / SECOND_NS if estimate else None,
        standard_deviation_seconds=estimate.sigma_s if estimate else None,
        error_bound_seconds=distance_s(estimate) if estimate else None,
        delay_seconds=association.filter.delay_s,
        last_offset_seconds=association.sample_offset_s(now),
        last_sample_age_seconds=(now.raw_ns - association.sampled_ns) / SECOND_NS
        if association.sample
        else None,
        poll_seconds=poll_s,
        reach=health.reach,
        stratum=health.stratum,
        reference_id=printable(health.reference_id),
        authenticated=association.source.authenticated,
        interleaved=health.interleaved,
        kernel_timestamps=health.kernel_timestamps,
        smears=health.smears,
        sent=health.sent,
        accepted=health.accepted,
        dropped=dict(health.dropped),
        drift_ppm=_drift_ppm(estimate),
        drift_standard_deviation_ppm=estimate.rate_sigma * 1e6 if estimate else None,
        root_distance_seconds=root_distance_s(association),
        root_delay_seconds=health.root_delay_s,
        bursting=isinstance(settings, PolledSettings) and poll_s < 2.0**settings.minpoll,
        timestamping=_timestamping(association),
        wander_seconds=association.filter.wander.learned_s,
    )


def _timestamping(association: Association) -> TimestampingSnapshot | None:
    if (selector := association.timestamps) is None:
        return None
    problem = printable(selector.problem, 2000)
    return TimestampingSnapshot(selector.kind, selector.required, problem, selector.missed, selector.error_s)
