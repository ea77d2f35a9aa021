"""One table, saved in many ways."""

import pytest

from zo_l2l_jax import InputError
from zo_l2l_jax.data.table_csv import read_table

PLAIN = "age,income,city\n30,1200.5,Köln\n41,,Rome\n"


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    table = read_table(tmp_path / "t.csv", **options)
    return table.numbers("age"), table.numbers("income"), table.texts("city")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "sep=;\r\nage;income;city\r\n30;1.200,5;Köln\r\n41;NA;Rome\r\n",
        'Customers, 2024\n\nage,income,city\n\n30,"1,200.50",Köln\n,,\n41,,Rome',
        "Customers\t\t\t\n\tage\tincome\tcity\n0\t30\t1200,5\tKöln\n1\t41\t\tRome\n",
    ],
)
def test_the_same_cells_are_read(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == ([30, 41], [1200.5, None], ["Köln", "Rome"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age;income;city\n30;1,200;Rome\n", "line 2: '1,200'.*two ways"),
        (PLAIN + "Total,1200.5,-\n", "line 4: 'Total' in the column 'age' is no number"),
        (PLAIN + "52,3,5,Oslo\n", "line 4: the row has 4"),
        ("30,1200.5,Rome\n41,3,Oslo\n", "no header"),
        (PLAIN + '5,1,"Oslo\n6,2,Rome\n', "below line 3 is never closed"),
        ("age,age,city\n1,2,Rome\n", "two columns"),
        ("age,income,city\n", "no rows"),
        (PLAIN + "1,2,KÃ¶ln\n", "line 4: the file mixes encodings"),
    ],
)
def test_doubt_names_the_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_the_decimal_mark_can_be_given(tmp_path):
    assert read(tmp_path, "age;income;city\n30;1,200;Rome\n", decimal=",")[1] == [1.2]
