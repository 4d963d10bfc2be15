import pytest


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def write(content, name="input.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    """Write {sheet name: rows} as xlsx, and give its path."""

    def write(sheets):
        import openpyxl

        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "input.xlsx")
        return tmp_path / "input.xlsx"

    return write


@pytest.fixture
def summary():
    """Markets as {(underlying, expiry): {order id: (limit, quantity)}}."""
    return lambda markets: {
        (b.origin.underlying, str(b.origin.expiry)): {o.id: (o.limit, o.quantity) for o in b.orders.values()}
        for b in markets
    }
