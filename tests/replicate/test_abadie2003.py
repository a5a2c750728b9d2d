from ivqte.replicate import abadie2003


def test_every_cell_agrees_but_two_standard_errors_of_the_random_coefficient_probit():
    found = abadie2003.run()
    assert len(found.cells) == 236
    assert [cell.place for cell in found.cells if not cell.agrees] == [
        ("Table 3, standard errors", "marr", "(9)"),
        ("Table 3, standard errors", "fsize", "(9)"),
    ]
    assert "In all, 234 of 236 cells agree" in found.verdict()
    assert "fsize, (9): 0.0079" in found.verdict()
