name: Futu
about: Codes like `US.XYZ300118C95000`
marks: [[Contract Name, Put/Call, Maturity]]
columns: {type: Put/Call, style: Type}
parts:
  Contract Name: '^[A-Z]{2}\.(?P<root>[A-Z0-9.]+?)\d{6}[CP]\d+$'
