# conda env create -f environment.yml, from the root of the repository.
# pyproject.toml is the one list of dependencies. This file has not been built with conda.
name: gpo
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:
      - -e .[dask,mesh,test]
