import numpy as np
import pytest

from interference_pipeline.inference.global_effect.subsets import Subsets


def test_every_subset_equals_its_own_solution():
    random = np.random.default_rng(0)
    columns, precision = random.normal(size=(30, 7)), random.uniform(0.5, 2, 6)
    normal, log_odds, weights = columns.T @ columns, random.normal(size=4), random.random(16)
    models = Subsets.fit(normal, 2, precision, log_odds)
    mean, evidence = np.zeros((6, 7)), []
    for model in range(16):
        optional = [bit for bit in range(4) if model >> bit & 1]
        terms = [0, 1, *(2 + bit for bit in optional)]
        covariance = np.linalg.inv(normal[np.ix_(terms, terms)] + np.diag(precision[terms]))
        values = covariance @ normal[terms, -1]
        assert np.flatnonzero(models.included[:, model]).tolist() == terms
        mean[np.ix_(terms, [*terms, 6])] += weights[model] * np.column_stack([covariance, values])
        occam = np.log(np.linalg.det(covariance) * precision[terms].prod())
        evidence.append(log_odds[optional].sum() + (occam + values @ normal[terms, -1]) / 2)
    assert models.mean(weights) == pytest.approx(mean)
    assert models.evidence - models.evidence[0] == pytest.approx(evidence - evidence[0])
