import numpy as np
import pytest
from helpers import SHARED, needs_shared, relative
from scipy import stats
from xarray import load_dataset

from gpopinf.settings import ObserveSettings, SimulateSettings
from gpopinf.workflow.observe import observe
from gpopinf.workflow.reproduction.systems import euler, heat, seird
from gpopinf.workflow.sampling import resample
from gpopinf.workflow.simulate import simulate


@pytest.fixture(scope="module")
def flow():
    return euler.simulate()[0]


def conserved(data):
    return euler.to_conserved(*(data[name].values for name in ("v", "p", "zeta")))


def test_euler_conserves_mass_momentum_and_energy(flow):
    totals = conserved(flow).sum(axis=2)
    assert np.abs(totals / totals[:, :1] - 1).max() < 1e-9


def test_euler_noise_follows_each_range(flow):
    clean = flow.isel(time=slice(0, 480, 8))
    noise = conserved(euler.add_noise(clean, 0.03, np.random.default_rng(0))) - conserved(clean)
    assert noise[:, 1:].std(axis=(1, 2)) / np.ptp(conserved(clean), axis=(1, 2)) == pytest.approx(0.03, rel=0.03)
    assert np.abs(noise[:, 0]).max() < 1e-8


@needs_shared
def test_euler_is_the_authors_to_within_their_noise(flow):
    theirs = load_dataset(SHARED / "reference" / "euler-sparse.nc")
    ours = conserved(resample(flow, theirs["time"].values))
    assert (conserved(theirs) - ours).std(axis=(1, 2)) / np.ptp(ours, axis=(1, 2)) == pytest.approx(0.01, rel=0.05)


def test_heat_converges_at_second_order():
    coarse, middle, fine = (
        heat.solve(1, -1, 0.05, np.array([0, 0.3]), points)["q"].values[-1] for points in (21, 41, 81)
    )
    assert np.abs(coarse - middle[::2]).max() / np.abs(middle - fine[::2]).max() == pytest.approx(4, rel=0.1)
    assert fine[[0, -1]] == pytest.approx([0, 1])


def test_seird_satisfies_its_first_integral():
    run = seird.simulate()[0]
    assert relative(run["S"], 0.994 * np.exp(-0.25 / 0.095 * run["R"])) < 1e-8


def test_seird_noise_is_a_truncated_normal():
    first = seird.simulate()[0].isel(time=[0] * 3000)
    noisy = seird.add_noise(first, 0.1, np.random.default_rng(0))
    assert stats.kstest(noisy["S"], stats.truncnorm(-10, 0.006 / 0.0994, 0.994, 0.0994).cdf).pvalue > 0.01
    assert not noisy["D"].any()


def test_each_state_is_observed_on_its_own_days():
    data = observe(simulate(SimulateSettings(system="seird")), ObserveSettings(m=10, train_until=119, noise=0.05))
    assert [int(data[name].count()) for name in "SEIRD"] == [10] * 5
    assert data.sizes["time"] > 20 and data["time"].values[[0, -1]].tolist() == [0, 119]
