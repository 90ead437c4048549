import numpy as np
import pytest

import jaxsmooth as js


def test_a_warning_points_at_the_callers_line():
    data = {"y": [1.0, 3.0, 2.0, 5.0, np.nan], "x": [0, 1, 2, 3, 4]}
    with pytest.warns(UserWarning, match="Dropped 1") as caught:
        js.fit("y ~ x", data)
    assert [warning.filename for warning in caught] == [__file__]
