"""Write tables as files, and read them as a user would who does what each error says."""

import ast
import io
import re

import openpyxl


def workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return io.BytesIO(file.getvalue())


def advice(error):
    """Each set of arguments that a message offers."""
    calls = [ast.parse(f"f({v})").body[0].value for v in re.findall(r"`(\w+=[^`]+)`", str(error))]
    return [{k.arg: ast.literal_eval(k.value) for k in call.keywords} for call in calls]


def following_advice(read, choose=lambda ways: ways[0], **options):
    """``read(**options)``, with more options for as long as its errors offer some."""
    for _ in range(5):
        try:
            return read(**options)
        except ValueError as error:
            if not advice(error):
                raise
            options |= choose(advice(error))
    raise AssertionError(f"The advice led nowhere: {options}")
