"""What drives Lake Albert's best profit, when the policy is found again for every member?"""

import jaxfish

jaxfish.configure()
scenario = jaxfish.load_scenario("lake-albert-effort")
study = jaxfish.sensitivity(
    scenario.problem, scenario.uncertainty, "optimize", size=256, outputs=["objective"]
)
print(study)
jaxfish.plot.indices(study).savefig("indices.png")
jaxfish.save_result(study, "study.nc")
