"""Files to cells and numbers, in the ways that people and programs save them."""

import csv
import gzip
import json
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mosaik_ev.core.errors import InputError
from mosaik_ev.io import cells, escape_cell, read_table
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.options import TableOptions
from mosaik_ev.io.text import read_text
from mosaik_ev.io.units import Dimension, split_unit

PLAIN = "name,time,power_kw\n007,2025-01-06 00:00,1.5\nMüller,2025-01-06 01:00,-2\n"
HEAD, FIRST, SECOND = PLAIN.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, notes=None, **keys):
        path = tmp_path / "data.csv"
        if content is not None:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(
            path, notes or Notes(), TableOptions(**keys), expected=["name", "time", "power_kw"]
        )

    return read


def assert_plain(table):
    assert list(table.text("name")) == ["007", "Müller"]
    assert list(table.numbers("power_kw")) == [1.5, -2]


SAVED = {
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace("1.5", "1,5"),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "aligned with spaces": PLAIN.replace(",", "   "),
    "Windows line ends": PLAIN.replace("\n", "\r\n"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "doubled carriage returns": PLAIN.replace("\n", "\r\r\n"),
    "UTF-8 with a mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "Windows-1252": PLAIN.encode("cp1252"),
    "separate accents": PLAIN.replace("ü", "u\u0308"),
    "quoted decimal comma": PLAIN.replace("1.5", '"1,5"'),
    "separator line": "sep=;\n" + PLAIN.replace(",", ";"),
    "title and details": "Export, January\nCreated:,2025-02-01\nTime,local\n\n" + PLAIN,
    "comment with a lone quote": '# 19" rack, north\n' + PLAIN,
    "commented header": "# " + PLAIN,
    "comment between rows": f"{HEAD}\n{FIRST}\n# checked\n,,\n{SECOND}\n",
    "footer": PLAIN + "\npower_kw: at the plug\nSource: utility, 2025\n",
    "totals": PLAIN + "Total,,-0.5\n",
    "joined files": f"{HEAD}\n{FIRST}\n{HEAD}\n{SECOND}\n",
    "row of units": f"name,time,power_kw\n,,kW\n{FIRST}\n{SECOND}\n",
    "header as words": PLAIN.replace(HEAD, " NAME ,Time,Power (kW)"),
    "header on two lines": PLAIN.replace("power_kw", '"Power\n[kW]"'),
    "separator after each row": f"{HEAD}\n{FIRST},\n{SECOND},\n",
    "zeros kept by a formula": PLAIN.replace("007", '="007"'),
    "gzip": gzip.compress(PLAIN.encode()),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_is_the_same_however_it_was_saved(read, form):
    assert_plain(read(SAVED[form]))


RECORDS = [{"name": "007", "power_kw": 1.5}, {"name": "Müller", "power_kw": -2}]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(RECORDS),
        json.dumps({"meta": {"site": 1}, "result": {"records": RECORDS}}, indent=1),
        "\n".join(map(json.dumps, RECORDS)),
        json.dumps({"name": ["007", "Müller"], "power_kw": [1.5, -2]}),
        pd.DataFrame(RECORDS).to_json(),
        pd.DataFrame(RECORDS).to_json(orient="index"),
        pd.DataFrame(RECORDS).to_json(orient="split"),
        pd.DataFrame(RECORDS).to_json(orient="table"),
    ],
)
def test_json_tables_are_found_in_their_wrapping(read, text):
    assert_plain(read(text))


def test_parquet_and_zip_are_told_by_their_content(read, tmp_path):
    pd.DataFrame(RECORDS).to_parquet(tmp_path / "data.csv")
    assert_plain(read(None))
    with zipfile.ZipFile(tmp_path / "data.csv", "w") as archive:
        archive.writestr("inner.csv", PLAIN)
    assert_plain(read(None))


def test_a_workbook_gives_the_sheet_with_the_columns_and_keeps_cell_formats(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", "first"])
    page = book.create_sheet("Data")
    for row in (["Title"], [], ["name", "time", "power_kw", "share", "sum"]):
        page.append(row)
    page.append([7, datetime(2025, 1, 6, 0, 59, 59, 999000), 1.234, 0.5, "=1+1"])
    page["A4"].number_format, page["D4"].number_format = "000", "0%"
    book.save(tmp_path / "data.csv")
    table = read(None)
    assert [table.text(name)[0] for name in table.header[:4]] == [
        "007", "2025-01-06 01:00:00", "1.234", "50%",
    ]  # fmt: skip
    assert table.numbers("power_kw")[0] == 1.234
    with pytest.raises(InputError, match=r"row 4: sum is '=1\+1'"):
        table.numbers("sum")
    with pytest.raises(InputError, match=r"no sheet 'x'.*'Data'"):
        read(None, sheet="x")


NAMES = {
    "cp1252": [
        "Müller,Jörg Weiß,Größe", "Hélène,François,Crèche,Cœur", "Muñoz,José García,¿Qué?",
        "Søren,Bjørn Sæther,Århus", "João,Conceição", "Niccolò,Forlì", "Þórður,Guðrún", "äöü",
        "Søren,Hélène,Škoda", "€/MWh", "£/MWh", "Nm³,Preis¹,W/m²", "„Süd“,Nº 1",
    ],
    "cp1250": [
        "Łukasz Wójcik,Michał,Małgorzata Dąbrowska", "Zużycie energii", "Świętokrzyska",
        "Jiří Novák,Kateřina Černá,Zdeněk Růžička", "Čas,Výkon,Spotřeba", "Győr,Szőke Ernő,Fűzfő",
    ],
    "cp1251": ["Зарядная станция на улице Ленина", "Київ,Львів,Харків"],
    "cp1253": ["Σταθμός φόρτισης,Αθήνα"],
    "cp932": ["東京電力の充電器", "日時,電力"],
    "gb18030": ["北京市朝阳区充电站,上海,车辆"],
    "cp949": ["서울 충전소,부산,강남역"],
    "big5": ["台北市充電站,高雄,車輛"],
}  # fmt: skip


def named_tables(encoding):
    for names in NAMES[encoding]:
        for column in (names.split(","), ["plain"] * 300 + names.split(",") * 30):
            text = HEAD + "".join(f"\n{name},2025-01-06 00:00,1.5" for name in column)
            yield text.encode(encoding), column


def test_western_tables_are_detected_however_short_or_long(read):
    for data, column in named_tables("cp1252"):
        assert list(read(data).text("name")) == column


@pytest.mark.parametrize("encoding", NAMES)
def test_every_code_page_is_warned_of_and_read_by_its_key(read, encoding):
    for data, column in named_tables(encoding):
        notes = Notes()
        assert read(data, notes).numbers("power_kw")[0] == 1.5
        assert any(note.warning and "`encoding`" in note.text for note in notes.items)
        assert list(read(data, encoding=encoding).text("name")) == column


def test_zeros_that_pad_a_file_do_not_make_it_utf_16(read):
    assert_plain(read(PLAIN.encode() + bytes(100)))


@pytest.mark.parametrize("name", ["gCO₂eq/kWh", "€/MWh", "²°µ€", "18 ℃ № 80"])
def test_valid_utf_8_is_never_taken_for_a_code_page(read, name):
    notes = Notes()
    assert read(PLAIN.replace("Müller", name), notes).text("name")[1] == name
    assert not any(note.warning for note in notes.items)


def test_a_word_that_fits_two_code_pages_is_settled_by_the_key(read):
    notes, data = Notes(), PLAIN.replace("ü", "ř").encode("cp1250")
    assert read(data, notes).text("name")[1] == "Møller"
    assert any(note.warning and "`encoding`" in note.text for note in notes.items)
    assert read(data, encoding="cp1250").text("name")[1] == "Mřller"


@pytest.mark.parametrize(
    ("written", "values"),
    [
        (["1.234,5", "1.000"], [1234.5, 1000]),
        (["1,234.5", "1,000"], [1234.5, 1000]),
        (["1\u202f234,5", "1'000"], [1234.5, 1000]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["0.125", "1.250"], [0.125, 1.25]),
        (["\u22123", "305.63e-6", "4-", "(5)"], [-3, 305.63e-6, -4, -5]),
        (["7,4 kW", "500 W", "0.1MW"], [7.4, 0.5, 100]),
        (["NA", "-", "", "n/a", "2"], [np.nan] * 4 + [2]),
    ],
)
def test_numbers_are_read_by_the_evidence_of_their_column(read, written, values):
    table = read("name;power_kw\n" + "".join(f"a;{cell}\n" for cell in ["1", *written]))
    np.testing.assert_allclose(table.numbers("power_kw")[1:], values)


def test_a_number_that_may_be_a_thousand_times_larger_needs_evidence(read):
    with pytest.raises(InputError, match=r"line 2.*1\.234 or 1234.*decimal"):
        read("name;power_kw\na;1.234\n").numbers("power_kw")
    assert read("name;power_kw\na;1.234\n", decimal=",").numbers("power_kw") == [1234]
    assert read("name;power_kw;b\na;1.234;0,5\n").numbers("power_kw") == [1234]
    assert read("name,power_kw\na,1.234\n").numbers("power_kw") == [1.234]
    assert read("name;power_kw\na;1,234\n").numbers("power_kw") == [1.234]
    with pytest.raises(InputError, match="decimal"):
        read('name,power_kw\na,"1,234"\n').numbers("power_kw")


def test_true_numbers_do_not_settle_those_stored_as_text(read):
    with pytest.raises(InputError, match="decimal"):
        read('[{"power_kw": "1,234", "share": 0.5}]').numbers("power_kw")
    assert read('name,power_kw,b\na,1.234,"0,5"\n').numbers("power_kw") == [1234]


def test_a_name_may_begin_with_a_hash_but_a_time_may_not(read):
    assert list(read(PLAIN.replace("007", "# 12")).text("name")) == ["# 12", "Müller"]
    notes = Notes()
    table = read(
        "time,power_kw\n2025-01-06 00:00,1\n# 2025-01-06 01:00,2\n2025-01-06 02:00,3", notes
    )
    assert list(table.numbers("power_kw")) == [1, 3]
    assert any(note.warning and "line 3" in note.text for note in notes.items)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("£5 Muñoz", "cp1252"),
        ("20 °C, 3 øre", "cp1252"),
        ("Zählerstand im März, Hélène", "cp1252"),
        ("Dvořák Přemysl, Šťastný Jiří a Řehoř Čeněk", "cp1250"),
        ("Зарядная станция на улице Ленина", "cp1251"),
    ],
)
def test_a_code_page_is_detected_and_named(read, name, encoding):
    notes = Notes()
    table = read(PLAIN.replace("Müller", f'"{name}"').encode(encoding), notes)
    assert table.text("name")[1] == name
    assert any(note.warning and encoding in note.text for note in notes.items)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Зарядная станция на улице Ленина", "cp1251"), ("äöü", "cp1252")]
)
def test_a_file_that_takes_no_encoding_key_is_detected_too(tmp_path, name, encoding):
    text = f'name = "{name}"\n[time]\nhours = 24\n'
    (tmp_path / "scenario.toml").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "scenario.toml") == text


def test_a_damaged_row_is_not_mistaken_for_a_total(read):
    table = read(f"{HEAD}\n{FIRST}\nTotal Energies,,4\nSum,,5.5\nMax,,1\n{SECOND}\n")
    assert list(table.text("name")) == ["007", "Total Energies", "Max", "Müller"]


@pytest.mark.parametrize("cell", ["inf", "1e999", "about 5", "#DIV/0!", "1.2.3", "5 km", "12,34.5"])
def test_what_is_not_a_number_is_refused_with_its_line(read, cell):
    with pytest.raises(InputError, match=r"data\.csv, line 6: power_kw is"):
        read(f'Title\nname;power_kw\n"two\nlines";1\n\nb;{cell}\n').numbers("power_kw")


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("", "is empty"),
        (f"{FIRST}\n{SECOND}\n", "no row of column names"),
        (PLAIN.replace("1.5", "1,5"), "line 2: more cells"),
        (PLAIN.replace("007", '"007'), "line 2: a quote"),
        (bytes(range(256)) * 4, "not a table"),
        (b"PK\x03\x04 cut off", "damaged"),
        (b"\xd0\xcf\x11\xe0....", r"\.xlsx"),
        ("<!DOCTYPE html><p>Please log in", "web page"),
        ('[{"name": 1},\n{"name" 2}]', "line 2: not valid JSON"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(read, content, says):
    with pytest.raises(InputError, match=says):
        read(content)


def test_a_missing_or_doubled_column_is_named(read):
    with pytest.raises(InputError, match="Did you mean 'power_kw'"):
        read(PLAIN).numbers("powr_kw")
    with pytest.raises(InputError, match="fits 2 columns"):
        read("name,P [kW],P [W]\na,1,2\n").numbers("P")


def test_files_over_a_limit_are_refused_also_when_compressed(read, monkeypatch):
    monkeypatch.setattr(cells, "MAX_FILE_BYTES", 1000)
    for content in (PLAIN * 50, gzip.compress((PLAIN * 50).encode())):
        with pytest.raises(InputError, match="limit"):
            read(content)
    monkeypatch.setattr(cells, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="limit of 3 rows"):
        read(PLAIN * 3)


def test_a_changed_file_is_read_again(read):
    before, after = Notes(), Notes()
    assert read(PLAIN, before).numbers("power_kw")[0] == 1.5
    assert read(PLAIN.replace("1.5", "2.5"), after).numbers("power_kw")[0] == 2.5
    assert before.files != after.files


def test_names_that_look_like_formulas_are_written_as_text_and_read_back(read, tmp_path):
    names = ["=1+1", "+a", "-5", "@b", "'=c", "'d", '="007"', "#12", "NA", "Total", 'a,"b"', "\t=e"]
    with (tmp_path / "data.csv").open("w", newline="") as stream:
        rows = [[escape_cell(name), "2025-01-06T00:00:00+01:00", 1] for name in names]
        csv.writer(stream).writerows([HEAD.split(","), *rows])
    assert not any(row[0].startswith(tuple("=+-@\t")) for row in rows)
    assert list(read(None).text("name")) == names


@pytest.mark.parametrize(
    ("header", "dimension", "factor"),
    [
        ("load_mw", Dimension.POWER, 1000),
        ("P # [W]", Dimension.POWER, 1e-3),
        ("Leistung in GW", Dimension.POWER, 1e6),
        ("P/kW", Dimension.POWER, 1),
        ("LoadMW", Dimension.POWER, 1000),
        ("Energy__Wh_", Dimension.ENERGY, 1e-3),
        ("price_eur_per_mwh", Dimension.PRICE, 1e-3),
        ("price_eur_mwh", Dimension.PRICE, 1e-3),
        ("Preis (ct/kWh)", Dimension.PRICE, 0.01),
        ("Preis ct/kWh", Dimension.PRICE, 0.01),
        ("Rate (p/kWh)", Dimension.PRICE, 0.01),
        ("LBMP ($/MWHr)", Dimension.PRICE, 1e-3),
        ("Price (EUR / MWh, net)", Dimension.PRICE, 1e-3),
        ("wind_speed_10m (km/h)", Dimension.SPEED, 1 / 3.6),
        ("SoC%", Dimension.SHARE, 0.01),
        ("KWH/hh (per half hour)", Dimension.POWER, 2),
        ("Power W (avg)", Dimension.POWER, 1e-3),
        ("W avg", Dimension.POWER, 1e-3),
        ("ActivePowerW", Dimension.POWER, 1e-3),
        ("TOTALMW", Dimension.POWER, 1000),
        ("usage-kwh", Dimension.ENERGY, 1),
        ("energykwh", Dimension.ENERGY, 1),
        ("Verbrauch in Kilowattstunden", Dimension.ENERGY, 1),
        ("Usage (kilowatt-hours)", Dimension.ENERGY, 1),
        ("Нагрузка, МВт", Dimension.POWER, 1000),
        ("Leistung MWel", Dimension.POWER, 1000),
        ("price \uff08EUR/MWh\uff09", Dimension.PRICE, 1e-3),
        ("load {MW}", Dimension.POWER, 1000),
        ("実績(万kW)", Dimension.OTHER, 1),
        ("Load (1000 kWh)", Dimension.OTHER, 1),
        ("Demand kWh/a", Dimension.OTHER, 1),
        ("Hinta (snt/kWh)", Dimension.OTHER, 1),
        ("PV 5 MW plant", Dimension.OTHER, 1),
        ("x (kW) [MW]", Dimension.OTHER, 1),
        ("Load w/o EV", None, None),
        ("PV_10kW", None, None),
        ("BMW", None, None),
        ("Feeder A", None, None),
        ("W", None, None),
    ],
)
def test_a_header_gives_its_unit(header, dimension, factor):
    unit = split_unit(header)[1]
    assert (unit and unit.dimension, unit and unit.factor) == (dimension, pytest.approx(factor))
