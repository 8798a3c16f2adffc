"""Made-up data for the mixture's tests."""

import numpy as np

TYPES = ["full", "tied", "diag", "spherical"]


def blobs(k, d, *, n=300, apart=7.0, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % k
    shapes = np.eye(d) + 0.3 * rng.normal(size=(k, d, d)) / d
    noise = np.einsum("nij,nj->ni", shapes[labels], rng.normal(size=(n, d)))
    return noise + apart * labels[:, None], labels


def start_for(X, k, kind):
    d = X.shape[1]
    precisions = {
        "full": np.array([np.eye(d) + 0.1] * k),
        "tied": np.eye(d) + 0.1,
        "diag": np.ones((k, d)),
        "spherical": np.ones(k),
    }
    means = X[:k][::-1]  # in falling order, which a given start must keep
    return {
        "weights_init": np.full(k, 1 / k),
        "means_init": means,
        "precisions_init": precisions[kind],
    }


def full_covariances(mixture):
    (k, d), covariances = mixture.means_.shape, mixture.covariances_
    if mixture.covariance_type in ("full", "tied"):
        return np.broadcast_to(covariances, (k, d, d))
    return covariances.reshape(k, -1, 1) * np.eye(d)
