import pytest

from zo_l2l_jax import InputError
from zo_l2l_jax.data.class_names import to_class_indices
from zo_l2l_jax.data.label_csv import read_label_csv

NAMES = ["007.png", "sub/café.JPG"]
PLAIN = "file,label\n007.png,3\nsub/café.JPG,0\n"


def read(tmp_path, content, names=NAMES, classes=()):
    path = tmp_path / "labels.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return to_class_indices(read_label_csv(path, names), classes).tolist()


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        *(PLAIN.replace(",", delimiter) for delimiter in (";", "\t", " , ")),
        *(PLAIN.replace("\n", ending) for ending in ("\r\n", "\r", ",,\n,,,\n")),
        "sep=;\nMy labels;\n\nLabel;File name\n3,00;007.png\n0,00;sub/café.JPG\n2;Total\n",
        "café.jpg,0.0\n7,3E+00\n",
        ',image,note,class\n0,="007","a, b",3\n1,C:\\data\\sub\\cafe\u0301.jpg,,0\n',
        PLAIN + "007.png,3\nother.png,9\n",
    ],
)
def test_spreadsheets_spellings_give_the_same_labels(tmp_path, content):
    assert read(tmp_path, content) == [3, 0]


def test_numbered_files_are_not_confused_with_numbered_labels(tmp_path):
    names = ["0.png", "1.png", "2.png"]
    assert read(tmp_path, "1,0.png\n2,1.png\n0,2.png\n", names) == [1, 2, 0]
    assert read(tmp_path, "label,id\n1,0\n2,1\n0,2\n", names) == [1, 2, 0]


def test_class_names_are_looked_up(tmp_path):
    content = "007.png,Tabby Cat\nsub/café.JPG,dog\n"
    assert read(tmp_path, content, classes=["dog", "tabby cat"]) == [1, 0]


def test_class_names_match_by_case_first():
    names = [
        "Cardigan, Cardigan Welsh corgi",
        "cardigan",
        "maillot",
        "maillot, tank suit",
        "A",
        "a",
    ]
    labels = ["Cardigan", "cardigan", "cardigan_welsh_corgi", "MAILLOT", "a", "A"]
    assert to_class_indices(labels, names).tolist() == [0, 1, 0, 2, 5, 4]
    with pytest.raises(InputError, match=r"Several classes .* 0 .* or 1"):
        to_class_indices(["CARDIGAN"], names)


def test_a_labels_own_apostrophe_stays(tmp_path):
    content = "'007.png,'s-Gravenhage\nsub/café.JPG,s-Gravenhage\n"
    assert read(tmp_path, content, classes=["s-Gravenhage", "'s-Gravenhage"]) == [1, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no row for 007.png"),
        ("007.png,3\n", "no row for sub/café.JPG"),
        (PLAIN.replace(",3", ","), "line 2: 007.png has no label"),
        (PLAIN + "007.png,4\n", "line 4: .* both '3' and '4'"),
        (PLAIN.replace("3", "cat"), "'cat' .* --classes"),
        (PLAIN.replace("3", "3.5"), "'3.5'"),
        (PLAIN.replace("3", "3.000"), "'3.000'"),
        ("007.png,3,1\nsub/café.JPG,0,1\n", "Head it 'label'"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
