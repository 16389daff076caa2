import jaxprod as jp


def assert_recovers(design, models, naive, replications=200, bias=0.01):
    """With 200 replications, a coverage of 0.95 is measured to within 0.05 at three sigmas."""
    table = jp.monte_carlo(design, models | {"naive": naive}, replications).summary()
    table = table.dropna(subset="bias")[["truth", "bias", "sd", "coverage", "failures"]]
    ours = table.drop("naive", level="estimator")
    assert (ours["failures"] <= 0.01).all(), ours
    assert (ours["bias"].abs() < bias * ours["truth"].abs().clip(lower=1)).all(), ours
    assert (ours["coverage"] >= 0.89).all(), ours
    assert table.xs("naive")["bias"].abs().max() > 0.05


def rejections(design, model, replications):
    """The rate at which each of the model's own tests rejects at 5%."""
    return jp.monte_carlo(design, {"own": model}, replications).rejections().loc["own", "rate"]
