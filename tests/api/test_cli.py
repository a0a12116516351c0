import subprocess
import sys

import pytest

import pymc_quantile as pmq
from pymc_quantile._cli import main


def test_demo(tmp_path):
    command = [sys.executable, "-m", "pymc_quantile", "demo"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "235 used" in result.stdout


def test_fit_prints_what_the_library_does(tmp_path, capsys, engel_fit):
    pmq.datasets.engel().to_csv(path := tmp_path / "engel.csv", index=False)
    options = ["--quantiles", "0.1", "0.5", "0.9", "--seed", "1"]
    assert main(["fit", str(path), "foodexp ~ income", *options]) == 0
    assert capsys.readouterr().out == f"{engel_fit}\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "No such file"), ("", "Cannot read"), ("a,b\n1,2\n", "no column 'y'")],
)
def test_an_error_is_one_line(content, cause, tmp_path, capsys):
    if content is not None:
        (tmp_path / "data.csv").write_text(content)
    assert main(["fit", str(tmp_path / "data.csv"), "y ~ x"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
