"""The `[stream]` keys that say how logs are read. Each is worked out from the file unless it is given."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictFloat, StrictInt, StrictStr, field_validator

MOST_LINES_BEFORE_HEADER = 1000


class LogFormat(BaseModel):
    """How to read a log."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    missing: list[StrictFloat | StrictStr] = Field(default_factory=list)
    """Numbers and words that stand for an absent reading, besides empty cells, NA, NaN and the like."""

    encoding: StrictStr | None = None
    """The code page of a text log that has no byte-order mark."""

    delimiter: StrictStr | None = None
    """The character between cells. A space stands for any run of spaces and tabs."""

    decimal: Literal[".", ","] | None = None
    """The decimal mark. The other of the two may then group thousands."""

    header_line: Annotated[StrictInt, Field(ge=0, le=MOST_LINES_BEFORE_HEADER + 1)] | None = None
    """The line or spreadsheet row, from 1, that names the columns. With 0 they are column_1, column_2, ..."""

    sheet: StrictStr | None = None
    """The sheet of a workbook."""

    @field_validator("encoding")
    @classmethod
    def _is_text_encoding(cls, encoding: str | None) -> str | None:
        if encoding is not None:
            try:
                "0".encode(encoding)
            except (LookupError, ValueError):
                raise ValueError(
                    f'{encoding!r} is not a known encoding; try "utf-8", "cp1252" or "shift_jis"'
                ) from None
        return encoding

    @field_validator("delimiter")
    @classmethod
    def _is_one_mark(cls, delimiter: str | None) -> str | None:
        if delimiter is not None and not (
            len(delimiter) == 1
            and delimiter.isascii()
            and not delimiter.isalnum()
            and delimiter not in '"\r\n.+-'
        ):
            raise ValueError('give one ASCII character that is no part of a number, such as ";" or "\\t"')
        return delimiter
