from apcd.tools.benchmarks import daemon


def test_the_quick_benchmark_has_each_figure_beside_its_reference():
    figures = list(daemon.run(quick=True))
    assert len(figures) == 9
    assert all(figure.measured and figure.reference for figure in figures)
    assert "newest value on 100 of 100 links" in figures[3].measured
