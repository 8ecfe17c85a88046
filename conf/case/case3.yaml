# The paper's case 3: the source and the boundary values vary.
_target_: dcrm.cases.Parametric
resolution: 128  # nodes along each axis, or [nx, ny], or [nx, ny, nz]
dim: null  # 3 for volumes
train_samples: 250
validation_samples: 32
test_samples: 1000
resample: false  # true draws the training samples anew for each pass
source: paper  # paper or waves
alpha: [1, 10]
beta: [0, 1.5707963267948966]
gamma: [0, 1.5707963267948966]
values: cosine  # cosine or fixed
eta: [-1, 1]
flux: [-2, 2]
edges: {left: dirichlet, right: dirichlet, bottom: dirichlet, top: dirichlet}  # or neumann, periodic
balance: false  # with no Dirichlet edge, subtract the source's mean so that a solution exists
