"""A table as rows or periods, labelled by the text that names them in every output."""

from dataclasses import replace
from typing import Any

import pandas as pd

from methods import Rows


def with_text_labels(rows: Rows) -> Rows:
    """Times in ISO form, as short as all of them allow. Other labels stay as they are."""
    if not isinstance(rows.labels[0], pd.Timestamp):
        return rows
    return replace(rows, labels=time_texts(rows.labels))


def time_texts(times: Any) -> list[str]:
    texts = [time.isoformat(" ") for time in times]
    if all(text.endswith(" 00:00:00") for text in texts):
        return [text[:10] for text in texts]
    if all(text[16:19] == ":00" and "." not in text for text in texts):
        return [text[:16] + text[19:] for text in texts]
    return texts
