import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from separator_cases import QUICK, assert_close, mixture, separation_db
from suresep.sklearn import SeparatorTransformer

X, SOURCES, _ = mixture(6000)


def test_passes_the_checks_of_scikit_learn():
    check_estimator(SeparatorTransformer(), on_skip=None)


def test_separates_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), SeparatorTransformer())
    assert separation_db(pipeline.fit_transform(X + 30), SOURCES) > 20
    assert pipeline.get_feature_names_out()[3] == "separatortransformer3"


def test_partial_fits_add_up_to_a_fit():
    whole, parts = SeparatorTransformer(**QUICK).fit(X), SeparatorTransformer(**QUICK)
    for chunk in np.split(X, [1, 1000, 1033]):
        parts.partial_fit(chunk)
    assert_close(parts.transform(X), whole.transform(X))


@pytest.mark.parametrize("options", [{}, QUICK])
def test_inverse_transform_undoes_transform(options):
    transformer = SeparatorTransformer(**options).fit(X + 30)
    assert_close(transformer.inverse_transform(transformer.transform(X + 30)) - 30, X)
    with pytest.raises(ValueError, match="set its column to zero"):
        transformer.inverse_transform(X[:, :3])


def test_a_dead_channel_costs_no_row_and_a_stray_gap_costs_one():
    x = np.insert(X, 1, np.nan, axis=1)
    x[3000, 0] = np.nan
    y = SeparatorTransformer(4).fit_transform(x)
    assert np.flatnonzero(np.isnan(y).any(1)).tolist() == [3000]
    assert separation_db(y[3001:], SOURCES[3001:]) > 20
