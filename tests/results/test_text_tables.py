from jbeam.results.tables import format_value, runs_table


def test_a_tiny_loss_of_attenuation_is_no_negative_zero():
    runs = [{"values": {}, "before_db": value} for value in (-1e-4, -0.02)]
    assert runs_table(runs, ["before_db"]).rows == [["0.00"], ["-0.02"]]


def test_a_huge_number_gets_an_exponent():
    assert [format_value(value, ".2f") for value in (1234.5, 8e99)] == ["1234.50", "8e+99"]
