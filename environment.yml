# conda env create -f environment.yml, from the root of the repository.
# A test holds this list to pyproject.toml.
name: gpo
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - h5py>=3.11
  - ipykernel>=6.29
  - ipywidgets>=8.1
  - jinja2>=3.1
  - jupyterlab>=4.2
  - jupytext>=1.16
  - markdown-it-py>=3.0
  - matplotlib>=3.10.7
  - mdit-py-plugins>=0.4
  - netcdf4>=1.7.3
  - nh3>=0.2.18
  - numba>=0.61
  - numpy>=2.0
  - papermill>=2.6
  - pillow>=10
  - psutil>=5.9
  - pygments>=2.17
  - scikit-fem>=10
  - scipy>=1.15
  - sympy>=1.14
  - threadpoolctl>=3.5
  - tqdm>=4.66
  # The dask extra
  - dask>=2025.1
  # The mesh extra
  - meshio>=5.3.5,<6
  # The test extra
  - hatchling>=1.25
  - hypothesis>=6.131.20
  - nbval>=0.11
  - pytest>=8.4
  - pytest-xdist>=3.8
  - pyyaml>=6.0.2
  - xarray>=2025.1.2
  - zarr>=3
  - pip
  - pip:
      # conda-forge can lag behind the bounds of these two.
      - cvxpy>=1.9.4
      - latex2mathml>=3.81
      - -e .
