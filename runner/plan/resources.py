from runner.plan.experiment import Resources as Resources
