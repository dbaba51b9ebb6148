import pytest

from apcd.tools.logs.log import read_log
from apcd.tools.logs.text.options import LogOptions


@pytest.fixture
def read(tmp_path):
    def read(*contents, links=("a-b", "b-c"), **options):
        files = [tmp_path / f"log{number}.csv" for number in range(len(contents))]
        for file, content in zip(files, contents, strict=True):
            file.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(files, links, LogOptions(**options))

    return read
