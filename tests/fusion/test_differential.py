from tests.support.differential.twins import check


def test_a_write_in_place_under_a_checkpoint_gives_the_stock_gradient():
    assert "revin_norm" in check(590)  # It divides in place what `var` has saved.


def test_random_models_equal_their_stock_twins():
    ran = set().union(*map(check, range(40)))
    assert ran >= {"revin_norm", "revin_denorm", "patch_embed", "attention", "feed_forward"}
