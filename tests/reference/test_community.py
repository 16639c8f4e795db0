import pytest

from benchmarks.study_community import reference_scores


def test_hubbard_brook_agrees_with_spoccupancy(reference_dir):
    table = reference_scores(reference_dir, n_warmup=150, n_draws=500, n_chains=1)
    assert table.z.abs().max() < 4
    assert table.sd_ratio.median() == pytest.approx(1, abs=0.05)


def test_gibbs_sampling_agrees_for_the_common_species(reference_dir):
    """The rare species, and with them the community, need the long chains of the study."""
    pytest.importorskip("polyagamma")
    lengths = {"n_warmup": 100, "n_draws": 600, "n_chains": 1}
    table = reference_scores(reference_dir, sampler="polya-gamma", **lengths)
    common = table.loc[["BLBW", "BTBW", "BTNW", "OVEN", "REVI"]]
    assert common.z.abs().max() < 4
    assert common.sd_ratio.median() == pytest.approx(1, abs=0.05)
