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
    # Widely used packages, whole, whatever they hold.
    "boto3": releases("boto3==1.35.35", "boto3==1.35.36", "boto3"),
    "botocore": releases("botocore==1.35.35", "botocore==1.35.36", "botocore"),
    "urllib3": releases("urllib3==2.2.2", "urllib3==2.2.3", "urllib3"),
    "requests": releases("requests==2.32.2", "requests==2.32.3", "requests"),
    "setuptools": releases("setuptools==75.1.0", "setuptools==75.2.0", "setuptools"),
    "pip": releases("pip==24.1.1", "pip==24.1.2", "pip"),
    "numpy": releases("numpy==2.1.1", "numpy==2.1.2", "numpy"),
    "pandas": releases("pandas==2.2.2", "pandas==2.2.3", "pandas"),
    "sqlalchemy": releases("sqlalchemy==2.0.34", "sqlalchemy==2.0.35", "sqlalchemy"),
    "pygments": releases("pygments==2.17.1", "pygments==2.17.2", "pygments"),
    "pytest": releases("pytest==8.3.2", "pytest==8.3.3", "_pytest"),
    "rich": releases("rich==13.9.1", "rich==13.9.2", "rich"),
    "babel": releases("babel==2.15.0", "babel==2.16.0", "babel"),
    "networkx": releases("networkx==3.4.1", "networkx==3.4.2", "networkx"),
    "pytz": releases("pytz==2024.1", "pytz==2024.2", "pytz"),
    "lodash": releases("lodash@4.17.20", "lodash@4.17.21", "package"),
    "react-dom": releases("react-dom@18.3.0", "react-dom@18.3.1", "package"),
    "axios": releases("axios@1.7.6", "axios@1.7.7", "package"),
    "express": releases("express@4.21.0", "express@4.21.1", "package"),
    "webpack": releases("webpack@5.94.0", "webpack@5.95.0", "package"),
    "prettier": releases("prettier@3.3.2", "prettier@3.3.3", "package"),
    "rxjs": releases("rxjs@7.8.0", "rxjs@7.8.1", "package"),
    "moment": releases("moment@2.29.3", "moment@2.29.4", "package"),
    "vue": releases("vue@3.5.11", "vue@3.5.12", "package"),
    "three": releases("three@0.168.0", "three@0.169.0", "package"),
    "core-js": releases("core-js@3.38.0", "core-js@3.38.1", "package"),
    "date-fns": releases("date-fns@3.3.0", "date-fns@3.3.1", "package"),
    "types-node": releases("@types/node@22.7.4", "@types/node@22.7.5", "node"),
    "jquery": releases("jquery@3.7.0", "jquery@3.7.1", "package"),
    "bootstrap": releases("bootstrap@5.3.2", "bootstrap@5.3.3", "package"),
}
