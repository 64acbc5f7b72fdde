"""The fit on cells is of the declared model: held against NumPyro's density, enumeration and draws from the prior."""

import itertools
import signal
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import ndimage, special, stats
from scipy.signal import lfilter

from gmp_model import (
    ClassMap,
    ConeBeam,
    ContactCosts,
    FanBeam,
    GaussMarkovPotts,
    MatrixOperator,
    ParallelBeam,
    Physics,
    Priors,
    VectorBeam,
)
from gmp_model.physics import HARDENING_SCALE, MOST_HARDENING, SPECTRUM_SCALE
from inference import JMAP, VBA, Gibbs, load, refine
from inference.cells import effort, noise, ridges, start, tally, vba
from inference.cells.chain import Chain, Pace
from inference.cells.choices import settled_target
from inference.cells.deviations import Deviations
from inference.cells.kernel.layout import build_layout
from inference.cells.mixing import judge_mixing, monte_carlo_error
from inference.cells.sites import site_values
from inference.cells.state import pose_plainly
from inference.results import cell_draws, pooling
from inference.results.diagnostics import mcse_mean
from inference.results.draws import parameter_draws
from inference.results.measuring.draws import drawn_cells
from inference.scan_fit import Solver
from inference.scan_fit.setbacks import DRAWING, Setbacks
from inference.start import start_from
from tests.poses import helix
from validation import compare

pytestmark = pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
ANGLES = np.arange(12) * 15.0 + 4
SLICE = ParallelBeam((10, 10), angles_deg=ANGLES, num_columns=14)
SOURCE = {"source_origin": 20, "source_detector": 40, "pixel_size": 2, "angles_deg": 2 * ANGLES[::2]}


def scene(operator, num_classes, seed=0):
    """Noisy data of bands of the classes, and that volume with its labels as a start."""
    labels = np.indices(operator.shape).sum(axis=0) * num_classes // sum(operator.shape)
    volume = 0.06 * labels
    data = np.asarray(operator.forward(volume))
    return data + 0.02 * np.random.default_rng(seed).standard_normal(data.shape), (volume, labels)


def first_state(model, data, given):
    plain = pose_plainly(model, data, None)
    first = start_from(plain, given)
    target = settled_target(model, plain, first)
    return target, start._first_state(target, build_layout(target.model, float(plain.problem.gain)), first)


def new_chain(model, data, given):
    target, state = first_state(model, data, given)
    rng = np.random.default_rng(1)
    chain = Chain(target, Pace(2, 4, 1, True), state.point, state.labels.drawn(rng), state.noise, rng)
    chain.disperse()
    return chain


def declared_density(chain):
    target, model = chain.target, chain.target.model
    volume = tally.describe(target.setting, chain.point, chain.matter.shares)[0]
    values = site_values(target, chain.point, volume, chain.noise, np.arange(model.num_classes))
    labels = chain.labels.labels.astype(int)
    if model.known_labels is None:
        values["labels"] = labels
    else:
        values["inferred_labels"] = labels[model.cells.repeated(model.known_labels) < 0]
    return float(log_density(model, (target.posed.data,), {}, values)[0])


def chains_density(chain):
    """Over NumPyro's variables: with the noise's precisions put back, and the Jacobians of what the chain rescales."""
    problem, point = chain.target.setting.problem, chain.point
    chain.errors = noise.errors_of(problem, chain.residual)
    total = chain.log_density() - np.log(np.asarray(vba.voxel_stds(point, chain.matter.shares))).sum(dtype=float)
    if chain.target.has_free_std.any():
        total += 3 * np.log(point.class_stds[chain.target.has_free_std][0])
    if not chain.target.model.has_known_noise:
        given = stats.gamma(float(problem.noise_shape) + 0.5, scale=1 / (chain.noise.rate + chain.errors / 2))
        total += given.logpdf(chain.noise.precisions).sum() - np.log(chain.noise.rate)
    return total


@pytest.mark.parametrize("more", [{}, {"fringes": True, "scatter": True, "motion": True, "light_floor": 0.01}])
def test_a_move_of_each_site_changes_the_density_as_numpyro_has_it(more):
    (data, given), inclusion = scene(SLICE, 3), np.pad(np.full((2, 2), 0.15), [(6, 2), (2, 6)])
    model = GaussMarkovPotts(SLICE, 3, granularity=0.5, physics=Physics(cells=2, **more))
    chain = new_chain(model, data + np.asarray(SLICE.forward(inclusion)), given)
    # In air, a negative excess does nothing.
    inclusion[0, 0] = -0.05
    chain.point = chain.point._replace(excess=np.float32(inclusion / chain.target.posed.units.volume))
    chain.disperse()
    for number in range(40):
        chain.step(number, 40)

    def move_noise():
        problem = chain.target.setting.problem
        chain.noise = noise.draw(problem, noise.errors_of(problem, chain.residual), chain.noise, chain.rng, False)

    moves = {
        "labels": (lambda: chain._move_labels(False), lambda: chain.labels.labels),
        "parameters": (
            lambda: chain._move_parameters(ridges.Kind((), damping=300, relaxation=0.03), False),
            lambda: chain.point[0],
        ),
        "levels": (
            lambda: chain._move_parameters(ridges.LEVELS._replace(relaxation=0.3 if more else 1.3), False),
            lambda: chain.point.means[1:],
        ),
        "modes": (
            lambda: chain._move_parameters(ridges.WITH_FIELDS._replace(relaxation=0.1), False),
            lambda: chain.point.coefficients[: chain.target.setting.fields[3].window.stop],
        ),
        "fields": (lambda: chain._move_fields(False), lambda: np.append(chain.point.white, chain.point.field_stds)),
        "undeclared": (lambda: chain._move_fields(False), lambda: chain.point.excess[6:8, 2:4]),
        "noise": (move_noise, lambda: np.append(chain.noise.rate, chain.noise.precisions)),
    }
    for name, (move, values) in moves.items():
        before, ours, theirs = np.array(values()), chains_density(chain), declared_density(chain)
        # On so few readings some moves are seldom accepted, and one that is never made would check nothing.
        for number in range(1000):
            move()
            if number >= 40 and (values() != before).any():
                break
        assert (values() != before).mean() > (0.01 if name in ("labels", "undeclared") else 0.7), name
        assert chains_density(chain) - ours == pytest.approx(declared_density(chain) - theirs, abs=0.01), name


def test_moves_along_the_ridges_leave_the_priors_of_what_the_data_do_not_see():
    """The hardening moves in other coordinates, and the offsets by their modes. A wrong Jacobian would show here."""
    model = GaussMarkovPotts(
        SLICE, 2, class_means=[0, 0.06], noise_std=300.0, physics=Physics.only("hardening", "offsets")
    )
    chain, drawn = new_chain(model, *scene(SLICE, 2)), []
    chain._measure_curvatures(True)
    for _ in range(1500):
        for kind in (ridges.Kind((), damping=1), ridges.Kind(("hardening",)), ridges.WITH_FIELDS):
            chain._move_parameters(kind, False)
        named = chain.target.setting.named(chain.point.parameters)
        drawn.append([named["hardening"], named["spectrum"][0] ** 2, chain.point.coefficients[:14].sum() ** 2 / 14])
    drawn = np.array(drawn, float)[None]
    expected = [stats.truncnorm(0, MOST_HARDENING / HARDENING_SCALE).mean() * HARDENING_SCALE, SPECTRUM_SCALE**2, 1]
    assert (np.abs(drawn.mean(axis=(0, 1)) - expected) < 4 * mcse_mean(drawn)).all()
    assert (mcse_mean(drawn) < 0.1 * np.array(expected)).all()


def variants():
    rng, linear = np.random.default_rng(0), Physics(transmission=False, offsets=False, air=False, cells=2)
    known = np.where(rng.random((4, 5)) < 0.3, 1, -1)
    terms = [ClassMap(rng.random((4, 5, 3)) + 0.1), ContactCosts({(0, 2): 1.0})]
    bare = Physics.only("shares", "shading")
    cone = ConeBeam((4, 5, 5), num_rows=6, num_columns=7, tilt_deg=3, z_offset=0.4, **SOURCE)
    yield pytest.param(
        MatrixOperator(rng.random((30, 20)), (4, 5)), bare, {"terms": terms, "known_labels": known}, id="matrix"
    )
    yield pytest.param(cone, linear, {"class_stds": [0.002, 0.006, 0.004]}, id="cone")
    slow = {"marks": pytest.mark.slow}
    yield pytest.param(FanBeam((6, 5, 5), num_columns=9, voxel_size=1.4, **SOURCE), linear, {}, id="fan", **slow)
    thin = ParallelBeam((2, 6, 6), angles_deg=ANGLES, num_columns=6, center=2.2)
    yield pytest.param(
        thin, Physics(transmission=False, cells=3), {"class_weights": [1, 5, 2]}, id="thin stack", **slow
    )
    for name, options in {"helix": {"pixel": (-1.7, 2), "wobble": 0.3}, "free poses": {"lean": 0.5}}.items():
        posed = VectorBeam((3, 4, 4), vectors=helix(5, 1, 1, 15, **options), num_rows=5, num_columns=6)
        yield pytest.param(posed, bare, {"neighbourhood": "faces", "noise_std": 0.1}, id=name, **slow)


@pytest.mark.parametrize(("operator", "physics", "options"), list(variants()))
def test_the_kernel_gains_what_numpyro_does(operator, physics, options):
    """Where readings are linear in the cells, its own sums are the whole change."""
    model = GaussMarkovPotts(operator, 3, granularity=0.2, physics=physics, **{"noise_std": 0.02} | options)
    chain = new_chain(model, *scene(operator, 3))
    setting, labels = chain.target.setting, chain.labels

    def jacobian():
        return np.log(np.asarray(vba.voxel_stds(chain.point, chain.matter.shares))).sum(dtype=float)

    before, prior = declared_density(chain) + jacobian(), labels.log_prior
    swept = labels.sweep(
        chain.point, chain.matter, chain.noise.weights(setting.problem), chain.rng, 3, about=chain.matter.paths
    )
    chain.matter = labels.matter()
    assert swept.changes > 20
    assert swept.gain + labels.log_prior - prior == pytest.approx(
        declared_density(chain) + jacobian() - before, abs=0.02
    )


@pytest.fixture(scope="module")
def tiny():
    """Two by two voxels of four cells each; and by enumeration, each labelling's posterior and the evidence."""
    geometry = {"angles_deg": [10, 55, 100, 150], "num_columns": 4, "pixel_size": 0.7}
    operator, finer = ParallelBeam((2, 2), **geometry), ParallelBeam((4, 4), voxel_size=0.5, **geometry)
    known = {"class_means": [0, 1], "class_stds": 0.1, "noise_std": 0.25, "granularity": 0.35}
    model = GaussMarkovPotts(operator, 2, physics=replace(Physics.only("shares"), cells=2), **known)
    data = np.asarray(finer.forward(np.tril(np.ones((4, 4))))) + 0.25 * np.random.default_rng(0).normal(size=(4, 4))

    labels = np.array(list(itertools.product((0, 1), repeat=16)))
    first, second, weight = model.lattice.pairs()
    coarse = operator.to_sparse().toarray()
    given_labels = stats.multivariate_normal(cov=0.1**2 * coarse @ coarse.T + 0.25**2 * np.eye(16))
    logs = given_labels.logpdf(data.ravel() - labels @ finer.to_sparse().toarray().T)
    logs += 0.35 * (labels[:, first] == labels[:, second]) @ weight + 16 * np.log(0.5)
    return model, data, labels.reshape(-1, 2, 2, 2, 2).mean(axis=(2, 4)), special.softmax(logs), special.logsumexp(logs)


def test_draws_match_enumeration(tiny):
    model, data, shares, probabilities, _ = tiny
    fit = Gibbs(model).fit(data, num_chains=2, num_draws=1600, num_warmup=60, num_voxel_draws=1600)
    drawn = fit.measure(lambda shares: shares[..., 1]).reshape(2, 1600, 2, 2)
    for ours, exact in (
        (drawn, shares),
        (drawn**2, shares**2),
        (drawn[..., :1, :1] * drawn, shares[:, :1, :1] * shares),
    ):
        assert (np.abs(ours.mean(axis=(0, 1)) - np.tensordot(probabilities, exact, 1)) < 4 * mcse_mean(ours)).all()
        assert mcse_mean(ours).max() < 0.01
    np.testing.assert_allclose(fit.shares[..., 1], drawn.mean(axis=(0, 1)), atol=1e-5)
    assert fit.converged and compare(VBA(model).fit(data), fit).overall.mean_error < 0.5


def test_the_free_energy_is_that_of_the_mean_field(tiny):
    """Its definition, from dense matrices; and so it lies below the evidence."""
    model, data, *_, evidence = tiny
    target, state = first_state(model, data, None)
    for number in range(3):
        state, energy = vba.step(target, state, number)
    field, inner = state.labels.field, np.pad(np.ones((4, 4), bool), 1).ravel()
    ones = np.where(field.labels == 1, 1 - field.chances, field.chances)[inner].astype(float)
    fine = model.operator.replace(shape=(4, 4), voxel_size=0.5).to_sparse().toarray()
    coarse, white = model.operator.to_sparse().toarray(), np.ravel(state.point.white)
    variances = 1 / (1 + 0.1**2 * np.sum(coarse**2, axis=0) / 0.25**2)
    errors = (
        (data.ravel() - fine @ ones - 0.1 * coarse @ white) ** 2
        + fine**2 @ (ones * (1 - ones))
        + coarse**2 @ (0.01 * variances)
    )
    first, second, weight = model.lattice.pairs()
    agreement = (ones[first] * ones[second] + (1 - ones[first]) * (1 - ones[second])) @ weight
    expected = np.sum(-errors / (2 * 0.25**2) - np.log(2 * np.pi * 0.25**2) / 2) + 0.35 * agreement + 16 * np.log(0.5)
    expected += (
        np.sum(special.entr(ones) + special.entr(1 - ones)) + np.sum(np.log(variances) + 1 - variances - white**2) / 2
    )
    assert energy + target.posed.units.log_density == pytest.approx(expected, abs=0.01)
    assert evidence - 4 < expected < evidence


def test_each_sweep_raises_the_free_energy():
    """Without the driver, which would refuse a sweep that did not."""
    target, state = first_state(GaussMarkovPotts(SLICE, 3, granularity=0.5, physics=Physics(cells=2)), *scene(SLICE, 3))
    energies = []
    for number in range(6):
        state, energy = vba.step(target, state, number)
        energies.append(energy)
    assert (np.diff(energies) > 0).all()
    tracked = state.labels.log_prior
    state.labels.recount()
    assert state.labels.log_prior == pytest.approx(tracked, abs=0.01)


@pytest.fixture(scope="module")
def drawn():
    model, (data, given) = GaussMarkovPotts(SLICE, 3, physics=Physics(cells=2)), scene(SLICE, 3)
    data[3, 5] = np.nan
    return model, data, given, Solver(draws=24).run(model, data, given)


def test_a_result_keeps_its_draws_and_its_sites(drawn, tmp_path):
    *_, fit = drawn
    fit.save(tmp_path / "fit.nc")
    stored = load(tmp_path / "fit.nc")
    fractions = stored.measure(lambda shares: shares.mean(axis=(0, 1)))
    np.testing.assert_allclose(fractions, np.concatenate(fit.groups["posterior"]["volume_fractions"].values), atol=1e-6)
    values = stored.site_values()
    assert values["labels"].shape == (20, 20) and refine(stored) is stored
    trace = log_density(stored.model, (stored.data,), {}, values)[1]
    # A draw explains the data to about their noise, which it would not with any site out of place.
    assert np.nanstd(stored.data - trace["data"]["fn"].mean) == pytest.approx(0.02, rel=0.25)
    assert stored.to_arviz().posterior["volume"].shape == (2, 24, 10, 10) and "R-hat" in stored.summary()


def test_the_chains_cover_the_prior_of_a_granularity_that_is_not_given(drawn):
    *_, fit = drawn
    values, counts = np.unique(fit.groups["posterior"]["granularity"], return_counts=True)
    assert counts.tolist() == [12] * 4 and values[1] < fit.model.granularity < values[2]
    assert f"granularity of {values[0]:.2f} to {values[-1]:.2f}" in fit.summary()


def test_pooled_chains_have_the_moments_of_their_mixture(drawn):
    rng, drawn = np.random.default_rng(0), drawn[-1]
    # As restarts are, which hold the granularity.
    held = drawn.groups | {"posterior": drawn.groups["posterior"].drop_vars("granularity")}
    others = [
        drawn.replace(
            groups=held,
            label_probabilities=rng.dirichlet(np.ones(len(drawn.class_means)), drawn.mean.shape),
            conditional_means=drawn.conditional_means + shift,
            conditional_stds=drawn.conditional_stds * (1 + shift),
            class_means=drawn.class_means + shift,
        )
        for shift in (0.1, 0.5)
    ]
    pooled = pooling.with_as_many_chains(drawn, pooling.mixture(*map(pooling.arrays_of, others), 0.5))

    def averaged(of):
        return np.average([of(each) for each in (drawn, *others)], axis=0, weights=[2, 1, 1])

    for name in ("mean", "label_probabilities", "class_means"):
        np.testing.assert_allclose(getattr(pooled, name), averaged(attrgetter(name)), atol=1e-5)
    np.testing.assert_allclose(
        pooled.std**2, averaged(lambda fit: fit.std**2 + (fit.mean - pooled.mean) ** 2), atol=1e-5
    )
    assert pooled.measure(np.sum).size == 2 * drawn.measure(np.sum).size


def test_vba_is_the_result_if_the_draws_fail(drawn, monkeypatch):
    model, data, given, _ = drawn
    monkeypatch.setattr(Chain, "step", lambda *_: np.zeros(2**60, np.uint8))
    setbacks = Setbacks(None)
    fit = Solver(draws=24, max_sweeps=2).run(model, data, given, partial(setbacks.attempt, DRAWING))
    assert fit.engine == "VBA on cells" and fit.free_energy.size == 2
    assert "ran out of memory" in setbacks.sentences[0] and "VBA's" in setbacks.sentences[0]


@pytest.mark.parametrize(("gap", "has_mixed", "agree"), [(0, True, True), (0.001, False, True), (0.02, False, False)])
def test_draws_that_have_not_mixed_say_so(gap, has_mixed, agree):
    first = 0.3 + 1e-4 * np.random.default_rng(0).standard_normal((2, 100)) + np.array([[0], [gap]])
    fractions, means = np.stack([first, 1 - first], axis=-1), np.broadcast_to([0.0, 1.0], (2, 100, 2))
    draws = parameter_draws(
        class_means=means, class_stds=means, noise_std=first, volume_fractions=fractions, independent=False
    )
    verdict = judge_mixing(draws)
    assert verdict.converged == agree and ("have not mixed" not in verdict.reason) == has_mixed


@pytest.mark.parametrize("engine", [VBA, JMAP, Gibbs])
def test_every_engine_gives_values_for_its_sites(engine):
    data, (_, labels) = scene(SLICE, 2)
    model = GaussMarkovPotts(SLICE, 2, class_means=[0, None], known_labels=np.where(np.eye(10), labels, -1))
    fit = engine(model).fit(data, **({"num_draws": 20, "num_warmup": 20} if engine is Gibbs else {}))
    values = fit.site_values()
    density, trace = log_density(fit.model, (fit.data,), {}, values)
    assert np.isfinite(density) and np.mean(trace["labels"]["value"] == labels) > 0.9
    assert set(values) == {
        "inferred_labels",
        "volume",
        "inferred_class_means",
        "inferred_class_precisions",
        "noise_rate",
        "noise_precision",
    }


@pytest.mark.parametrize("stopped_at", [3, 22])
def test_a_fit_that_was_stopped_goes_on_to_the_same_result(drawn, stopped_at, tmp_path, monkeypatch):
    model, data, given, whole = drawn
    solver, step, made = Solver(draws=24, checkpoint=tmp_path / "c.npz", resume=True), Chain.step, []

    def counted(chain, number, *rest):
        made.append(number)
        if made.count(stopped_at) == 1 and number == stopped_at:
            signal.raise_signal(signal.SIGINT)
        step(chain, number, *rest)

    monkeypatch.setattr(Chain, "step", counted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt) as stop:
        solver.run(model, data, given)
    signal.signal(signal.SIGINT, previous)
    assert not stop.value.posterior.converged
    np.testing.assert_allclose(solver.run(model, data, given).mean, whole.mean, atol=1e-6)
    assert len(made) == 2 * (12 + 24 + 3)


def test_the_draws_are_doubled_until_their_error_is_small_and_can_be_resumed(drawn, tmp_path, monkeypatch):
    model, data, given, _ = drawn
    solver, step = Solver(draws=12, mc_error=0.01, checkpoint=tmp_path / "c.npz", resume=True), Chain.step
    monkeypatch.setattr(effort, "MOST_DOUBLINGS", 2)
    whole = replace(solver, checkpoint=None, resume=False).run(model, data, given)
    assert whole.groups["posterior"].sizes["draw"] == 48 and "the 0.01 that was asked for" in " ".join(whole.warnings)
    stored = whole.groups[cell_draws.GROUP]["draw"].values
    assert stored.tolist() == list(range(3, 48, 4))
    # Each stored draw of the cells is the one that its number says.
    fractions = [[np.mean(cells == k) for k in range(model.num_classes)] for cells in drawn_cells(whole, slice(None))]
    traced = whole.groups["posterior"]["volume_fractions"].values[:, stored]
    np.testing.assert_allclose(fractions, traced.reshape(-1, model.num_classes), atol=1e-6)

    def interrupted(chain, number, *rest):
        if number == 30:
            monkeypatch.setattr(Chain, "step", step)
            signal.raise_signal(signal.SIGINT)
        step(chain, number, *rest)

    monkeypatch.setattr(Chain, "step", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        solver.run(model, data, given)
    signal.signal(signal.SIGINT, previous)
    np.testing.assert_allclose(solver.run(model, data, given).mean, whole.mean, atol=1e-6)
    assert Solver(draws=12, mc_error=0.99).run(model, data, given).groups["posterior"].sizes["draw"] == 12


def test_the_monte_carlo_error_is_that_of_an_autoregression():
    rng, count, correlation = np.random.default_rng(0), 4000, 0.8
    tallies = []
    for series in lfilter([1], [1, -correlation], rng.standard_normal((2, count, 1)), axis=1):
        tallies.append(own := tally.Tally(0, np.zeros(0), False))
        own.traces = {"lp": series, "class_means": series, "volume_fractions": 0 * series, "granularity": [1] * count}
        halves = [np.full(5000, count / 2)] * 2
        own.moments = tally.Moments(halves, halves, [rng.normal(0, count**0.5, 5000)], [2 * halves[0]], 0, 0, 0)
    # An estimate of the effective size from 8,000 such draws errs by about a tenth.
    expected = ((1 + correlation) / (1 - correlation) / (2 * count)) ** 0.5
    assert monte_carlo_error(tallies) == pytest.approx(expected, rel=0.15)
    # Now the edge voxels are the worst, with a hundredth of the effective size of independent draws.
    for own in tallies:
        own.moments.firsts[0][:] *= 10
    assert monte_carlo_error(tallies) == pytest.approx(10 / (2 * count) ** 0.5, rel=0.05)


def drawn_from_its_prior(noise_std, seed):
    """A model whose readings are far from linear in the cells, and a value of each of its sites."""
    priors = Priors(
        mean_loc=[0.05, 0.25], mean_std=[0.01, 0.02], class_shape=2, class_rate=1, noise_shape=1, noise_rate=1
    )
    operator = ParallelBeam((6, 6), angles_deg=ANGLES, num_columns=10)
    physics = replace(Physics.only("shares", "blur"), cells=2)
    model = GaussMarkovPotts(
        operator, 2, granularity=0.3, class_stds=0.01, noise_std=noise_std, priors=priors, physics=physics
    ).with_defaults()
    labels = model.lattice.sample(np.random.default_rng(seed), 0.3, model.label_weights, 30)
    trace = handlers.trace(handlers.substitute(handlers.seed(model, seed), {"labels": labels})).get_trace()
    return model, {name: np.asarray(site["value"]) for name, site in trace.items()}


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
def test_ranks_are_uniform_with_the_blur_and_the_class_means_unknown():
    """Simulation-based calibration. With less noise, chains of this length would not cross the ridge."""
    ranks = []
    for seed in range(48):
        model, truth = drawn_from_its_prior(0.2, seed)
        draws = Solver(draws=160, seed=seed).run(model, truth["data"]).groups["posterior"]
        pairs = [(draws["blur_std"], truth["blur_variance"] ** 0.5)]
        pairs += [(draws["volume_fractions"][..., 1], truth["labels"].mean())]
        pairs += [(draws["class_means"][..., k], truth["class_means"][k]) for k in range(2)]
        ranks.append([float((ours < true).mean() + (ours == true).mean() / 2) for ours, true in pairs])
    ranks = np.array(ranks)
    assert min(stats.kstest(each, "uniform").pvalue for each in ranks.T) > 0.005
    # Three binomial sds about nine in ten, if the four counted as two.
    assert np.mean(np.abs(ranks - 0.5) < 0.45) == pytest.approx(0.9, abs=0.09)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
def test_sweeps_that_are_not_corrected_do_not_drift_along_the_ridge(monkeypatch):
    """If each were linearised about its own start, this mean would settle at 0.09."""
    monkeypatch.setattr("inference.cells.chain._MOST_ERROR", 0)
    model, truth = drawn_from_its_prior(0.05, 6)
    fit = Solver(draws=600, seed=6).run(model, truth["data"])
    # Three sds of its prior.
    assert fit.class_means[0] == pytest.approx(truth["class_means"][0], abs=0.03)


def test_sweeps_follow_the_fields_when_those_move():
    (data, given), model = scene(SLICE, 2), GaussMarkovPotts(SLICE, 2, physics=Physics(cells=2))
    chain = new_chain(model, data, given)
    for number in range(4):
        before = chain.point
        chain.step(number, 4)
        fresh = Deviations(chain.target.setting, chain.point).by_class()
        assert not np.array_equal(fresh, Deviations(chain.target.setting, before).by_class())
        np.testing.assert_array_equal(chain.labels._deviations_at(chain.point), fresh)


@pytest.mark.slow
def test_the_summary_says_where_the_prior_may_close_pores():
    operator, rng = (
        ParallelBeam((24,) * 3, angles_deg=np.arange(32) * 180 / 32, num_columns=36),
        np.random.default_rng(0),
    )
    summaries = []
    for grain in (1.0, 5.0):
        solid = ndimage.gaussian_filter(rng.standard_normal(operator.shape), grain) > 0
        data = np.asarray(operator.forward(0.04 * solid)) + 0.01 * rng.standard_normal(operator.data_shape)
        summaries.append(Solver(draws=8).fit(GaussMarkovPotts(operator, 2, physics=Physics(cells=2)), data).summary())
    assert ["porosity may be low" in each for each in summaries] == [True, False]
