import pytest


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.slow)])
def folder(request, tmp_path):
    """A location where nothing is yet, on disk and on S3."""
    root = request.getfixturevalue("s3_bucket") if request.param == "s3" else tmp_path
    return f"{root}/some [folder]"
