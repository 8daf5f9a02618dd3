from tests.live.conftest import start_proxy

__all__ = ["start_proxy"]
