"""What a user can say about a file when the file does not say it itself."""

from pydantic import BaseModel, ConfigDict, Field

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class ReadOptions(BaseModel):
    """Options for ``read_table``. Each is also a flag, and is detected where it is left out."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    time: str | None = Field(
        default=None, description="Name of the time column, or 'none' to use the row order."
    )
    id: str | None = Field(
        default=None,
        min_length=1,
        title="COLUMN",
        description="Column that names each row's series, in a table of several.",
    )
    date_format: str | None = Field(
        default=None, description="How dates are written, such as %d/%m/%Y."
    )
    encoding: str | None = Field(default=None, description="Text encoding, such as cp1250.")
    delimiter: str | None = Field(
        default=None, description="Character between columns, or 'tab' or 'space'."
    )
    decimal: str | None = Field(default=None, description="Decimal mark: '.' or ','.")
    sheet: str | None = Field(default=None, description="Name of the Excel sheet to read.")
    missing: list[str] = Field(
        default=[], description="Extra spelling of a missing value, such as -999."
    )


DETECT_EVERYTHING = ReadOptions()


def delimiter_named(word: str) -> str:
    return _DELIMITER_NAMES.get(word.lower(), word)
