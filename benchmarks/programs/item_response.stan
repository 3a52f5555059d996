// The two-parameter logistic model.
data {
  int<lower=1> N;
  int<lower=1> n_items;
  int<lower=1> n_people;
  array[N] int<lower=1, upper=n_items> item;
  array[N] int<lower=1, upper=n_people> person;
  array[N] int<lower=0, upper=1> correct;
}
parameters {
  vector[n_people] ability;
  vector[n_items] difficulty;
  vector<lower=0>[n_items] discrimination;
}
model {
  ability ~ std_normal();
  difficulty ~ normal(0, 2);
  discrimination ~ lognormal(0, 0.5);
  correct ~ bernoulli_logit(discrimination[item] .* (ability[person] - difficulty[item]));
}
