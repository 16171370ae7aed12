# conda env create -f environment.yml
# For an NVIDIA GPU, then run: pip install -e ".[cuda]"
name: tumatch-jax
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:
      - cloudpickle>=3.0
      - formulaic>=1.1
      - highspy>=1.11
      - jax>=0.10
      - lazy-loader>=0.4
      - loky>=3.5
      - numpy>=2.0.2
      - optax>=0.2.8
      - pandas>=2.2.2
      - platformdirs>=4
      - psutil>=5.9
      - scipy>=1.15
      - threadpoolctl>=3.5
      - tqdm>=4.66
      - distributed>=2025.1
      - furo>=2024.8.6
      - latex2mathml>=3.77
      - myst-parser>=4.0
      - sphinx>=8.1
      - openpyxl>=3.1
      - pyarrow>=17
      - matplotlib>=3.10
      - pyreadstat>=1.3.3
      - rdata>=1.0
      - hypothesis
      - ipykernel
      - mypy
      - nbclient
      - ortools>=9.12.4544
      - pylmcf
      - pytest
      - pytest-xdist
      - ruff
      - --editable .
