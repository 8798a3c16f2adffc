import choix
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, special

from mrseg import InputError
from mrseg.em import check_surrogate
from mrseg.examples import ranking

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def two_leagues():
    wins = sparse.block_diag([ranking.simulate(15, 20_000, seed)[0] for seed in (1, 2)]).toarray()
    wins[0, 29], wins[29, 0] = 3, 1
    return wins


def ring_with_one_upset():
    wins = np.diag(np.full(29, 4.0), 1)
    wins[-1, 0] = 1
    return wins


@pytest.mark.parametrize(
    "wins",
    [ranking.simulate()[0], ranking.simulate(80, 3000)[0], two_leagues(), ring_with_one_upset()],
)
def test_matches_choix(wins):
    fit = ranking.fit(wins)
    assert fit.converged and np.diff(fit.trace).min() > -1e-9
    expected = choix.ilsr_pairwise_dense(wins, max_iter=10_000, tol=1e-9)
    assert fit.params == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("players", "most"), [(50, 10**6), (400, 1000), (3000, 5)])
def test_a_ladder_has_the_log_odds_as_its_steps(players, most):
    up, down = np.random.default_rng(0).integers(1, [[most], [3]], size=(2, players - 1))
    expected = -np.append(0, np.cumsum(np.log(up / down)))
    fit = ranking.fit(sparse.diags([up * 1.0, down * 1.0], [1, -1]))
    assert fit.converged
    assert fit.params == pytest.approx(expected - expected.mean(), abs=1e-5)


@given(seed=st.integers(0, 10_000), unit=st.sampled_from([1e-9, 1, 1e9]))
def test_any_connected_graph_is_solved_in_any_order_and_unit(seed, unit):
    rng = np.random.default_rng(seed)
    wins = np.round(10 ** rng.uniform(0, 4, (20, 20))) * (rng.random((20, 20)) < 0.1)
    wins += np.roll(np.eye(20), 1, axis=1)
    scores, order = ranking.fit(wins).params, rng.permutation(20)
    upsets = wins * special.expit(scores - scores[:, None])
    assert upsets.sum(axis=0) == pytest.approx(upsets.sum(axis=1), abs=1e-5)
    moved = ranking.fit(unit * wins[np.ix_(order, order)]).params
    assert moved == pytest.approx(scores[order], abs=1e-4)


def test_a_player_whom_the_objective_hardly_sees_is_placed():
    wins = np.pad(np.diag(np.full(11, 1000.0), 1) + np.eye(12, k=-1), (0, 1))
    wins[0, 12], wins[12, 11] = 1, 4  # lost to the best, beat the worst; both lie 38 away
    scores = ranking.fit(wins).params
    assert scores[12] == pytest.approx((scores[0] + scores[11]) / 2 + np.log(2), abs=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_lopsided_games_do_not_throw_a_player_out_of_range(seed):
    rng = np.random.default_rng(seed)
    wins = np.round(10 ** rng.uniform(0, 6, (40, 40))) * (rng.random((40, 40)) < 0.04)
    wins += np.roll(np.eye(40), 1, axis=1) * np.round(10 ** rng.uniform(0, 6, 40))
    scores = ranking.fit(wins).params
    upsets = wins * special.expit(scores - scores[:, None])
    assert upsets.sum(axis=0) == pytest.approx(upsets.sum(axis=1), abs=1e-5)


def test_plain_mm_climbs_its_own_surrogate():
    wins, _ = ranking.simulate()
    model, fit = ranking.BradleyTerry(wins), ranking.fit(wins, accelerate=False)
    check_surrogate(model.objective, model.surrogate, fit.path[1])
    top = optimize.minimize(lambda s: -model.surrogate(s, fit.path[1]), fit.path[1]).x
    assert fit.path[2] == pytest.approx(top - top.mean(), abs=1e-4)
    assert fit.params == pytest.approx(ranking.fit(wins).params, abs=1e-4)


@pytest.mark.parametrize(
    "form", [sparse.csr_matrix, sparse.csc_array, sparse.dok_array, np.ndarray.tolist]
)
def test_sparse_input_and_a_diagonal_change_nothing(form):
    wins, _ = ranking.simulate()
    assert ranking.fit(form(wins + np.eye(12))).params == pytest.approx(ranking.fit(wins).params)


def test_repeated_small_integers_do_not_overflow():
    rows = np.repeat([0, 1], [300, 100])
    wins = sparse.coo_array((np.ones(400, np.uint8), (rows, 1 - rows)))
    assert -np.diff(ranking.fit(wins).params) == pytest.approx(np.log(3))


def test_names_those_without_a_finite_score():
    wins = np.zeros((7, 7))
    for winner, loser in (0, 1), (1, 2), (2, 0), (3, 0), (2, 4), (4, 5), (5, 4):
        wins[winner, loser] = 1
    with pytest.raises(ranking.NoFiniteRanking, match="prior") as caught:
        ranking.fit(wins, names="abcdefg")
    assert caught.value.cause == (
        "Unbeaten by the rest: 'd'. Winless against the rest: the group of 'e', 'f'. "
        "Never played the rest: 'g'."
    )
    assert sorted(caught.value.unbeaten) == [["d"], ["g"]]
    with pytest.raises(ranking.NoFiniteRanking, match=r"Unbeaten.*player 1\. Winless.*player 0"):
        ranking.fit([[0, 0], [2, 0]])


@pytest.mark.parametrize("prior", [1e-6, 0.5, 100])
def test_a_prior_is_games_against_an_imaginary_player(prior):
    def slope(s):  # the imaginary player stands at 0, between s and -s
        return 5 * special.expit(-2 * s) - prior * np.tanh(s / 2)

    lead = optimize.brentq(slope, 0, 50)
    assert ranking.fit([[0, 5], [0, 0]], prior=prior).params == pytest.approx(
        [lead, -lead], abs=1e-5
    )


@pytest.mark.parametrize(
    ("wins", "cause"),
    [([[0, 1, 2]], "square"), ([[0, -1], [1, 0]], "negative"), ([[0, np.nan], [1, 0]], "NaN")],
)
def test_bad_matrices(wins, cause):
    with pytest.raises(InputError, match=cause):
        ranking.fit(wins)
