"""The examples under each `--help`."""

FORMULA = "C(educ_x) + C(educ_y) + I(1*(educ_x == educ_y)) + I(abs(age_x - age_y)/10)"

EXAMPLES = {
    "tumatch": f"""
  tumatch demo
  tumatch estimate example --attributes educ age \\
      --formula "{FORMULA}"
  tumatch estimate --help

exit status: 0 done, 1 the check failed, 2 bad input, 3 not solved, 130 interrupted""",
    "solve": """
  tumatch solve surplus.csv --people men.csv women.csv --shocks probit --save market.tumatch
  tumatch solve surplus.csv --people 500,300,200 400 --show cells --format csv
  tumatch solve surplus.txt --types x.txt y.txt --given-shocks eps.txt eta.txt --show pairs""",
    "estimate": """
  tumatch estimate households.dta --attributes educ age --survey-weight wt \\
      --formula "C(educ_x):C(educ_y) + I((age_x - age_y)**2)" --output table.tex
  tumatch estimate couples.xlsx --singles Single --formula "I(1*(x == y))" --method likelihood
  tumatch estimate couples.txt --margins men.txt women.txt --basis basis.txt --shocks probit
  tumatch estimate example --attributes educ age --shocks nested --nests educ --rho free \\
      --formula "I(1*(educ_x == educ_y)) + I(abs(age_x - age_y)/10)" --method likelihood \\
      --profile rho
  tumatch estimate counts.csv --attributes age --market year --weight n --variance var \\
      --formula "C(year) + I(abs(age_x - age_y))" --method likelihood \\
      --shocks neighbours --correlation free --scale-slope age=free --save fit.tumatch
  tumatch estimate persons.dta --attributes EDUC AGE --side SEX --sides 1 2 --spouse _SP \\
      --survey-weight PERWT --where AGE=25:54 --bands AGE=35,45 --formula "C(EDUC_x):C(EDUC_y)"

A formula is Python code: use only formulas you trust.""",
    "describe": """
  tumatch describe example --attributes educ age
  tumatch describe persons.sav --attributes educ=EDUC --side SEX --sides 1 2 \\
      --links SERIAL --relationship RELATE 1 2 --where AGE_x=25:54 AGE_y=23:52""",
    "sorting": """
  tumatch sorting example --attributes educ age --by educ --show log_odds
  tumatch sorting households.dta --attributes educ --market year --plot sorting.png
  tumatch sorting pool.csv --attributes educ --market year --standardise-to 1970 --show overall""",
    "decompose": """
  tumatch decompose fit.tumatch 1970 1980 --output change.tex
  tumatch decompose fit.tumatch 1970,reform 1980,reform --show y_marriage_rate --plot rates.png""",
    "check": """
  tumatch check
  tumatch check surplus.csv --people men.csv women.csv --shocks nested --nests educ --rho 0.5
  tumatch check --shocks neighbours --positions age --correlation 0.9 --plus-logit 0.3
  tumatch check --simulated-shocks probit    # the wrong shocks: fails, with exit status 1""",
    "simulate": """
  tumatch simulate --households 5000 --output households.csv
  tumatch simulate surplus.csv --people men.csv women.csv --shocks probit --output counts.csv""",
    "demo": """
  tumatch demo --seed 1 --plot demo.png""",
    "affinity": """
  tumatch affinity husbands.csv wives.csv --show saliency --plot saliency.png
  tumatch affinity couples.dta --x educ_m height_m --y educ_f height_f --survey-weight wt
  tumatch affinity couples.csv --x age1 educ1 --y age2 educ2 --symmetric --show ranks""",
    "wages": """
  tumatch wages workers.csv --x school female --y risk public --wage "log(wage)" \\
      --amenities "risk + public" --productivity "school + female + (school + female):risk"

A formula is Python code: use only formulas you trust.""",
}
