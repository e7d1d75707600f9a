"""Find the packages. pyproject.toml holds the rest, but cannot search a root that is a package."""

from setuptools import find_packages, setup
from setuptools.command.build_py import build_py


class WithoutScripts(build_py):
    def find_package_modules(self, package: str, package_dir: str) -> list[tuple[str, str, str]]:
        found = super().find_package_modules(package, package_dir)
        scripts = [("stealthbound", "dev"), ("stealthbound", "setup")]
        return [each for each in found if each[:2] not in scripts]


setup(
    packages=["stealthbound", *(f"stealthbound.{name}" for name in find_packages())],
    cmdclass={"build_py": WithoutScripts},
)
