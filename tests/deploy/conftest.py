from tests.provision.conftest import project, repository

__all__ = ["project", "repository"]
