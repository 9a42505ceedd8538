import warnings

import pandas as pd
import pytest

from tsfast.training import read_table


@pytest.fixture
def load(tmp_path):
    """Reads lines of text, or a DataFrame saved as CSV. `load.notes` is what it said."""

    def load(table, **options):
        text = table.to_csv(index=False) if isinstance(table, pd.DataFrame) else "\n".join(table)
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            series = read_table(tmp_path / "data.csv", **options)
        load.notes = "\n".join(str(warning.message) for warning in caught)
        return series

    return load
