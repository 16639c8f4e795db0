import pytest

from benchmarks.study_community import reference_scores


@pytest.mark.parametrize(
    ("sampler", "n_warmup", "n_draws"), [("auto", 80, 250), ("polya-gamma", 300, 1200)]
)
def test_hubbard_brook_agrees_with_spoccupancy(reference_dir, sampler, n_warmup, n_draws):
    if sampler == "polya-gamma":
        pytest.importorskip("polyagamma")
    lengths = {"n_warmup": n_warmup, "n_draws": n_draws, "n_chains": 1}
    table = reference_scores(reference_dir, sampler=sampler, **lengths)
    # So short a Gibbs chain cannot measure its own error for the rarest species. The study's does.
    measured = table[table.ess_bulk > 25]
    assert len(measured) >= (len(table) if sampler == "auto" else 70)
    assert measured.z.abs().max() < 4
    assert measured.sd_ratio.median() == pytest.approx(1, abs=0.05)
