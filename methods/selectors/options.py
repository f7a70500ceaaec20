"""Options that mean the same in several methods."""

from typing import Annotated

from pydantic import Field

from methods.options import Count

Starts = Annotated[Count, Field(description="How many starting sets to search from.")]
TIME_LIMIT = Field(description="Seconds after which the best set so far is returned.")
