# Which solver takes which problem. optdsl looks for this file in this order: --config or config=,
# $OPTDSL_SOLVERS, ./solvers.yaml. Whatever your file leaves out keeps the built-in value shown here.
version: 1

use:
  LP: highs
  MILP: highs
  QP: osqp
  # NLP: scip  # nonlinear rows and objectives, which are refused until a solver is chosen for them

# A solver for one stage, such as `volume: scip`. The search for losing states is the stage `search`.
stages: {}

# These are translated for each solver.
time_limit: null  # seconds, for the whole run
gap: 1.0e-7       # relative
threads: 1

# `pyomo` is any name that Pyomo knows. `options` go to the solver under their native names.
solvers:
  highs:
    pyomo: highs
    solves: [LP, MILP, QP]
    install: pip install highspy
    options: {}
  osqp:
    pyomo: osqp
    solves: [QP]
    install: pip install osqp
  scip:
    pyomo: scip_direct
    solves: [LP, MILP, NLP]
    duals: false
    install: pip install pyscipopt
  glpk:
    pyomo: glpk
    solves: [LP, MILP]
    install: apt install glpk-utils
  cbc:
    pyomo: cbc
    solves: [LP, MILP]
    install: apt install coinor-cbc
  gurobi:
    pyomo: gurobi_direct
    solves: [LP, MILP]
    install: pip install gurobipy
  cplex:
    pyomo: cplex_direct
    solves: [LP, MILP, QP]
    install: pip install cplex
  xpress:
    pyomo: xpress_direct
    solves: [LP, MILP]
    install: pip install xpress
