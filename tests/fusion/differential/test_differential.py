from .twins import check


def test_random_models_equal_their_stock_twins():
    ran = set().union(*map(check, range(40)))
    assert ran >= {"revin_norm", "revin_denorm", "patch_embed", "attention", "feed_forward"}
