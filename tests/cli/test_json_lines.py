import gzip
import json

import numpy as np
import pytest

from tests.cli.files import HOUSES, PRICE, label, predictions, read, save

OBJECTS = [
    {"code": code, "floor area": float(area), "tax": int(tax), "city": city, "sold": sold}
    | ({"slope": float(slope)} if slope else {})
    for code, area, tax, slope, city, sold in HOUSES[1:]
]


def lines(objects, end="\n", **options):
    return end.join(json.dumps(each, **options) for each in objects)


WAYS = {
    "plain": lines(OBJECTS),
    "Windows": lines(OBJECTS, "\r\n", ensure_ascii=False).encode("utf-16"),
    "marked and spaced": ("\n" + lines(OBJECTS, "\n\n")).encode("utf-8-sig"),
    "gzipped": gzip.compress(lines(OBJECTS).encode()),
    "indented": lines(OBJECTS, indent=2),
    "one list": json.dumps(OBJECTS),
    "nulls": lines({"slope": None} | each for each in OBJECTS),
    "numbers as text": lines({key: str(value) for key, value in each.items()} for each in OBJECTS),
}


@pytest.mark.parametrize("way", WAYS)
def test_json_lines_give_the_features_of_the_same_table(cli, way):
    assert read(WAYS[way], "pool.data").checksums() == read(HOUSES).checksums()


def test_inner_objects_lists_and_odd_text_are_read(cli):
    objects = [
        {
            "m": {"n": at},
            "v": [at, 0.5],
            "tags": ["a"] * (at % 2),
            "ok": at > 1,
            "t": "a\u2028\ud83d",
        }
        for at in range(5)
    ]
    pool = read(lines(objects).replace("\\u2028", "\u2028"), "pool.jsonl")
    assert [(column.name, column.kind) for column in pool.coding.used] == [
        ("m.n", "number"),
        ("v", "vector"),
        ("tags", "category"),
        ("ok", "category"),
    ]
    assert pool.source.cells["t"].to_list() == ["a\u2028?"] * 5


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"tax": 5', "line 4: this is not valid JSON"),
        ('{"tax": 5, "tax": 6}', "line 4: this is not valid JSON (the key 'tax' stands twice)"),
        ("[1, 2]", "line 4: '[1, 2]' is not an object"),
        ('{"tax": "high"}', "line 4: 'high' in column 'tax'"),
    ],
)
def test_a_faulty_line_is_named(cli, line, message):
    save("pool.jsonl", "\n".join([lines(OBJECTS[:3]), line, lines(OBJECTS[3:])]))
    assert message in cli.error("plan", "pool.jsonl")


def test_a_rare_key_is_pointed_out(cli):
    save("pool.jsonl", lines([*OBJECTS[:3], {"Ctiy": "Bern"}, *OBJECTS[3:]]))
    assert "line 4: the key 'Ctiy' is in only 1 of" in cli("plan", "pool.jsonl")["notices"][0]


def test_json_lines_go_from_pool_to_predictions(cli):
    cli.select(save("pool.jsonl", lines(OBJECTS)))
    label("sheet.csv")
    cli.fit(pool="pool.jsonl")
    cli("predict", "head.json", "pool.jsonl", "-o", "predictions.csv")
    assert np.std(predictions() - PRICE) < 7
