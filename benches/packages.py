"""A second set of cases: neighbouring releases of packages that have no byte budget."""

from corpus import Builder, releases

CASES: dict[str, Builder] = {
    # Source trees.
    "sympy": releases("sympy==1.13.2", "sympy==1.13.3", "sympy"),
    "eslint": releases("eslint@9.11.1", "eslint@9.12.0", "package"),
    # Minified bundles.
    "plotly-min": releases(
        "plotly.js-dist-min@2.35.1", "plotly.js-dist-min@2.35.2", "package/plotly.min.js"
    ),
    "echarts-min": releases("echarts@5.5.0", "echarts@5.5.1", "package/dist/echarts.min.js"),
    # Data: text, many small binary files, and packed tables.
    "certifi": releases("certifi==2024.7.4", "certifi==2024.8.30", "certifi"),
    "tzdata": releases("tzdata==2024.1", "tzdata==2024.2", "tzdata"),
    "caniuse": releases("caniuse-lite@1.0.30001667", "caniuse-lite@1.0.30001668", "package"),
    # Compiled code.
    "pydantic-so": releases("pydantic-core==2.23.3", "pydantic-core==2.23.4", "*/*.so"),
    "sqljs-wasm": releases("sql.js@1.10.2", "sql.js@1.10.3", "package/dist/sql-wasm.wasm"),
    # Generated code.
    "aws-ec2": releases("@aws-sdk/client-ec2@3.662.0", "@aws-sdk/client-ec2@3.664.0", "package"),
    "phonenumbers": releases("phonenumbers==8.13.46", "phonenumbers==8.13.47", "phonenumbers"),
}
